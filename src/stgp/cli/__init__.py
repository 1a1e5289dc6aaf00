"""The ``stgp`` command."""

import re
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence

from stgp.cli.arguments import parse

_EXPECTED = (ValueError, TypeError, OSError, FloatingPointError, MemoryError, ImportError)
_NAMES = "missing|text|decimal|encoding|separator|header|sheet|checkpoint|time"
_NAMES += "|member|group|layer|crs|times|on"
# The library's messages name Python arguments. These patterns turn them into the command's flags.
_FLAGS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"dayfirst=True or dayfirst=False": "--dayfirst or --monthfirst",
    r"header=False": "--no-header",
    r"\b(stations_on|max_gigabytes)=": lambda found: "--" + found[1].replace("_", "-"),
    r"\bheader=(\d+)": r"--header \1",
    r"\bcoords=\(('.*?'), ('.*?')\)": r"--coords \1 \2",
    r"a dict like \{'(.*?)': 'file.tif'\}": r"each as \1=FILE",
    r"\blonlat=(True|False)": r"--set lonlat=\1",
    r"missing=\[(.*?)\]": lambda found: "--missing=" + found[1].replace(", ", " --missing="),
    rf"\b({_NAMES})=(?=[.,;]?( |$))": r"--\1",
    r"\b(decimal|transform|sampler|kind|member|time)=('[^']*')": r"--\1 \2",
    r"\b(draws|transform)=None": r"no --\1",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return one of the exit codes that ``stgp --help`` lists."""
    options = parse(arguments)

    # These take seconds, which help and mistakes in the arguments need not wait for.
    from stgp.cli import commands
    from stgp.inference.rescue import DrawsKeptError

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            return 0 if getattr(commands, options.command)(options) else 1
        except KeyboardInterrupt:
            resume = " The same command resumes." * bool(getattr(options, "checkpoint", None))
            _say("stopped", f"Interrupted.{resume}")
            return 130
        except Exception as error:
            if options.traceback:
                traceback.print_exc()
            if isinstance(error, (*_EXPECTED, DrawsKeptError)):
                _say("error", error)
                return 2
            _say("internal error", f"{error!r}. Run it again with --traceback, and report that.")
            return 3


def _say(kind: str, message: object) -> None:
    text = " ".join(str(message).split())
    for argument, flag in _FLAGS.items():
        text = re.sub(argument, flag, text)
    print(f"stgp: {kind}: {text}", file=sys.stderr)
