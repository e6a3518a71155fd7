"""Files of starts as people and spreadsheets save them."""

import io

import numpy as np
import pandas as pd
import pytest

from mojax._cli import starts

VALUES = np.array([[0.25, -1.5, 3], [1e-3, 2, 1250.5]])
PLAIN = "0.25,-1.5,3\n1e-3,2,1250.5\n"
EUROPEAN = "0,25;-1,5;3\r\n1E-03;2;1250,5\r\n"


def read(content, tmp_path, n=None):
    path = tmp_path / "starts.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return starts.read(path, n)


def saved_by_numpy(**options):
    np.savetxt(text := io.StringIO(), VALUES, **options)
    return text.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.strip().replace("\n", "\r"),
        "a,b,c\n" + PLAIN,
        "x,y,z\n" + PLAIN,
        "F,X[0],X[1],X[2]\n7,0.25,-1.5,3\n7,1e-3,2,1250.5\n",
        "a,b,c,note\n0.25,-1.5,3,first try\n1e-3,2,1250.5,\n",
        "My starts; second try, 2024\n\n,,\nx[0],x[1],x[2]\n" + PLAIN + ",,\n\n",
        "Starts of run 7\n" + PLAIN,
        "Starts,2024,v2\na,b,c\n" + PLAIN,
        *(PLAIN.replace(",", separator) for separator in (";", "\t", "|", " ", "   ", ", ", " ; ")),
        *(EUROPEAN.replace(";", separator) for separator in (";", "\t", " ")),
        "sep=;\nhöhe;breite;länge\n" + EUROPEAN,
        '"0,25","-1,5","3"\n"0,001","2","1250,5"\n',
        '0.25,−1.5,3\n0.001,2,"1,250.5"\n',
        "0,25;-1,5;3\n0,001;2;1.250,5\n",
        "0,25;-1,5;3\n0,001;2;1\u00a0250,5\n",
        ",0.25,-1.5,3,\n\n,1e-3,2,1250.5,\n",
        "name,a,b,c\nfirst,0.25,-1.5,3\nsecond,1e-3,2,1250.5\n",
        '"a" "b" "c"\n"1" 0.25 -1.5 3\n"2" 0.001 2 1250.5\n',
        "F1,status,x[2],x[0],x[1],note\n9,SUCCESS,3,0.25,-1.5,good\n9,0,1250.5,1e-3,2,\n",
        *(
            ("höhe;b;c\n" + EUROPEAN).encode(code)
            for code in ("utf-8-sig", "cp1252", "utf-16", "utf-16-be")
        ),
        PLAIN.encode("utf-8-sig"),
        saved_by_numpy(),
        saved_by_numpy(delimiter=",", header="a,b,c"),
        pd.DataFrame(VALUES).to_csv(),
        pd.DataFrame(VALUES).to_csv(index=False),
        pd.DataFrame(VALUES, columns=list("abc")).to_csv(sep=";", decimal=","),
    ],
)
def test_each_gives_the_clean_result(content, tmp_path):
    np.testing.assert_array_equal(read(content, tmp_path), VALUES)


@pytest.mark.parametrize(
    ("content", "n", "expected"),
    [
        ("1,2\n3,4\n", None, [[1, 2], [3, 4]]),
        ("0,1\n3,4\n", None, [[0, 1], [3, 4]]),
        ("1,2\n3,4\n", 1, [[1.2], [3.4]]),
        ("x\n1,2\n3,4\n", None, [[1.2], [3.4]]),
        ("1,05\n3,4\n", None, [[1.05], [3.4]]),
        ("1,250;2,500\n", None, [[1.25, 2.5]]),
        ("1.5\n2.5\n", 2, [[1.5, 2.5]]),
        ("x[0][0],x[1][0],x[0][1],x[1][1]\n1,2,3,4\n", None, [[[1, 3], [2, 4]]]),
    ],
)
def test_what_needs_its_context(content, n, expected, tmp_path):
    assert read(content, tmp_path, n).tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no row of numbers"),
        ("a,b\n", "no row of numbers"),
        ("a,b,c\n1,2,3\n\n4,5\n", "line 4 has 2 cells"),
        ("a,b\n1,2\n3,4,5\n", "line 3 has 3 cells"),
        ("1,2,3\n4,,6\n", "line 2 has an empty cell"),
        ("1,2.o,3\n4,5,6\n", "line 1: '2.o' is not a number"),
        ("l.5,2,3\n4,5,6\n", "line 1: 'l.5' is not a number"),
        ("a,b\n1,2\n#DIV/0!,3\n", "line 3: '#DIV/0!'"),
        ("1,2,3\n4,5,none\n", "line 2: 'none'"),
        ("1,2\n3,40%\n", "line 2: '40%'"),
        ("1,5;2\n1.5;3\n", "line 2: '1.5' lacks the decimal mark"),
        ('"1,250",2.125\n', "line 1: the comma in '1,250' could mark decimals or thousands"),
        ("x[0],x[2]\n1,2\n", "incomplete"),
        (b"\xd0\xcf\x11\xe0....", "workbook"),
    ],
)
def test_a_message_names_the_cause_and_the_line(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(content, tmp_path)
