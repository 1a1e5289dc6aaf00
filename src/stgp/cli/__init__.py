"""The ``stgp`` command."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from stgp._version import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0, 1 if a fit did not converge, or 2 for bad arguments."""
    parser = argparse.ArgumentParser(prog="stgp", description="Bayesian space-time exposure models")
    parser.add_argument("--version", action="version", version=f"stgp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    summary = "fit a simulated network, print estimates and hold-out scores, and write a map"
    demo = commands.add_parser("demo", help=summary, description=summary)
    demo.add_argument(
        "--output", type=Path, default="stgp-demo.png", help="the map (default: %(default)s)"
    )
    demo.add_argument("--seed", type=int, default=0, help="for the simulation and the sampler")
    options = parser.parse_args(arguments)
    if not options.output.parent.is_dir():
        demo.error(f"--output: there is no folder {options.output.parent}")
    if options.output.suffix.lower() not in {".png", ".pdf", ".svg"}:
        demo.error("--output must end in .png, .pdf or .svg")
    if options.seed < 0:
        demo.error("--seed must not be negative")

    from stgp.demo import run_demo  # Matplotlib is slow to import.

    try:
        return 0 if run_demo(options.output, options.seed) else 1
    except KeyboardInterrupt:
        return 130
