"""Run notebooks whole, and store their outputs: python notebooks/run.py FILE ..."""

import sys

import nbformat
from nbclient import NotebookClient

# Progress bars and their messages help while a cell runs, and are clutter on a page.
_SETUP = """
%matplotlib inline
import matplotlib
from stgp.inference.progress import Progress

matplotlib.rcParams["figure.dpi"] = 72
Progress.enabled = property(lambda self: False, lambda self, value: None)
"""


def execute(path, prelude=""):
    """Return the notebook with its outputs. `prelude` runs first, and is not kept."""
    notebook = nbformat.read(path, 4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(_SETUP + prelude))
    NotebookClient(notebook, timeout=1200, record_timing=False).execute()
    del notebook.cells[0]
    return notebook


def renew(path):
    """Run a notebook, number its cells from 1, and store it."""
    notebook = execute(path)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for number, cell in enumerate(code, start=1):
        cell.execution_count = number
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = number
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:] or sys.exit(__doc__):
        renew(name)
