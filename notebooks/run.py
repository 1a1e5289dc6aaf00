"""Run notebooks from top to bottom, and store their outputs: python notebooks/run.py FILE ..."""

import sys

import nbformat
from nbclient import NotebookClient

_SMALL_FIGURES = """
%matplotlib inline
import matplotlib
matplotlib.rcParams["figure.dpi"] = 72
"""


def execute(path, prelude=""):
    """Return the notebook with its outputs. The code in `prelude` runs first, and is not kept."""
    notebook = nbformat.read(path, 4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(_SMALL_FIGURES + prelude))
    NotebookClient(notebook, timeout=1200, record_timing=False).execute()
    del notebook.cells[0]
    return notebook


if __name__ == "__main__":
    for name in sys.argv[1:] or sys.exit(__doc__):
        nbformat.write(execute(name), name)
