import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb

from mojax import plot
from tests.plot.fronts import HOSTILE, made_up


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_marks_and_their_labels():
    front = made_up(2)
    ax = plot.front(front, mark={"cheap $": np.int64(4), "other": front[7]})
    assert [text.get_text() for text in ax.texts] == [r"cheap \$", "other"]
    np.testing.assert_array_equal([text.xy for text in ax.texts], front.fun[[4, 7]])
    assert [text.get_text().strip() for text in plot.front(made_up(3), mark=[1, 2]).texts] == [
        "1",
        "2",
    ]
    assert "5" in plot.front(made_up(5), mark=5).get_legend_handles_labels()[1]
    for bad in (30, 1.5, front):
        with pytest.raises(ValueError, match="mark takes indices below 30"):
            plot.front(front, mark=bad)


def test_an_objective_as_colour():
    front = made_up(3, "abc")
    ax = plot.front(front, color_by="b")
    good = front.fun[front.success]
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), good[:, [0, 2]])
    np.testing.assert_array_equal(ax.collections[0].get_array(), good[:, 1])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.figure.axes[1].get_ylabel()) == ("a", "c", "b")
    assert plot.front(made_up(4), color_by=-1).name == "3d"
    for solution, bad, message in ((front, "d", "one of"), (made_up(5), 0, "leaves 4")):
        with pytest.raises(ValueError, match=message):
            plot.front(solution, color_by=bad)


def red_pixels(ax):
    ax.figure.canvas.draw()
    red, green, blue = np.moveaxis(np.asarray(ax.figure.canvas.buffer_rgba())[..., :3] / 255, 2, 0)
    return np.sum((red > 0.7) & (green < 0.3) & (blue < 0.4))


@pytest.mark.parametrize("m", [2, 3, 5])
def test_red_means_failure_only(m):
    good = made_up(m, failed=())
    assert red_pixels(plot.front(*(good[k::6] for k in range(6)), mark=0)) == 0
    assert red_pixels(plot.variables(good)) == 0 < red_pixels(plot.front(made_up(m)))
    lines = plot.performance_profile({name: [1, k + 1] for k, name in enumerate("abcde")}).lines
    assert all(
        to_rgb(line.get_color())[0] < 0.7 or to_rgb(line.get_color())[1] > 0.3 for line in lines
    )


def test_explore():
    front = made_up(2, HOSTILE)
    good, bad = plot.explore(front).data
    np.testing.assert_array_equal(np.transpose([good.x, good.y]), front.fun[front.success])
    (text,) = bad.hovertext
    assert "point 3" in text and "PRECISION" in text and f"x[1] = {front.x[3, 1]:.6g}" in text
    assert "<script" not in text and bad.marker.color == "crimson"
    kinds = [plot.explore(made_up(m)).data[0].type for m in (3, 4)]
    assert kinds == ["scatter3d", "parcoords"] and len(plot.explore(front[0]).data[0].x) == 1
    with pytest.raises(ValueError, match="two or more"):
        plot.explore(made_up(1))
