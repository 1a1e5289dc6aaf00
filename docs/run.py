"""Run the examples of pages, and renew what they print and draw: python docs/run.py PAGE ...

A page's `python` blocks run in order, in one namespace and an empty folder. So do its `sh` blocks
that start with `stgp`. A `text` block straight after an example holds what its own `print` calls
print, and an image straight after either is the last figure that it draws.
"""

import contextlib
import functools
import io
import linecache
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib import pyplot

EXAMPLE = re.compile(
    r"^```(?P<language>python|sh(?=\nstgp ))\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```text\n(?P<printed>(?s:.*?))^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<image>[^)]*)\))?",
    re.MULTILINE,
)
_TABLES = ("display.width", 90, "display.max_columns", 12, "display.precision", 3)


def run_python(code, label, names):
    linecache.cache[label] = len(code), None, code.splitlines(keepends=True), label  # Tracebacks.
    names["print"] = functools.partial(print, file=(printed := io.StringIO()))
    with pd.option_context(*_TABLES):
        exec(compile(code, label, "exec"), names)
    return printed.getvalue()


def run_shell(code):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = ["sh", "-e", "-c", code]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=env).stdout


def run(page, *, renew=False):
    """Run a page's examples, and return their number. With `renew`, store their results."""
    matplotlib.use("agg")
    page, names = Path(page).resolve(), {"__name__": "__main__"}
    text, outputs = page.read_text(encoding="utf-8"), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for example in EXAMPLE.finditer(text):
            code, line = example["code"], text.count("\n", 0, example.start()) + 1
            label = f"<the example at line {line} of {page.name}>"
            is_python = example["language"] == "python"
            printed = run_python(code, label, names) if is_python else run_shell(code)
            if example["printed"] is not None and not printed:
                raise ValueError(f"{label} prints nothing, but is followed by its output.")
            if example["image"] and not pyplot.get_fignums():
                raise ValueError(f"{label} draws nothing, but is followed by its figure.")
            if example["image"] and renew:
                pyplot.savefig(page.parent / example["image"], dpi=100, bbox_inches="tight")
            outputs[example] = "".join(f"{row.rstrip()}\n" for row in printed.splitlines())
            pyplot.close("all")
    if renew:
        for example, printed in reversed(outputs.items()):
            if example["printed"] is not None:
                start, end = example.span("printed")
                text = text[:start] + printed + text[end:]
        page.write_text(text, encoding="utf-8")
    return len(outputs)


if __name__ == "__main__":
    for name in sys.argv[1:] or sys.exit(__doc__):
        print(f"{name}: {run(name, renew=True)} examples")
