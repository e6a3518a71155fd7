"""Run every notebook from top to bottom. With --save, store the new outputs in them."""

import concurrent.futures
import pathlib
import sys

import nbclient
import nbformat


def execute(path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(path.parent), timeout=600, record_timing=False)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr" and "ConvergenceWarning" in output.text:
                raise RuntimeError(f"{path.name}: {output.text}")
    if "--save" in sys.argv:
        nbformat.write(notebook, path)
    return path.name


if __name__ == "__main__":
    with concurrent.futures.ProcessPoolExecutor(2) as pool:
        for name in pool.map(execute, sorted(pathlib.Path(__file__).parent.glob("*.ipynb"))):
            print("ran", name)
