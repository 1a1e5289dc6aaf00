"""What the benchmarks share: running in a cold process, and printing tables."""

import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

os.environ.setdefault("STGP_CACHE", "off")  # Or a first call would be timed without its compiling.


def seconds(call):
    """Time a call that may return JAX arrays."""
    import jax  # Not at the top: a cold process has to pay for its own imports.

    started = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - started


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts KiB.


def describe_fit(fit, seconds):
    """Return the columns that say how far a fit converged, and in what time."""
    summary = fit.summary()
    return {
        "R-hat": f"{summary['r_hat'].max():.3f}",
        "ESS": f"{summary['ess_bulk'].min():.0f}",
        "Fit, s": f"{seconds:.0f}",
    }


def run_cold(script, *arguments, limit=None, env=None, cache=None):
    """Run a script in a new process, and return the JSON on the last line that it prints.

    Its cache of compiled code is empty, unless `cache` names a folder.
    """
    command = [sys.executable, script, *map(str, arguments)]
    with tempfile.TemporaryDirectory() as empty:
        env = (env or os.environ) | {"STGP_CACHE": cache or empty}
        run = subprocess.run(
            command, check=True, stdout=subprocess.PIPE, text=True, timeout=limit, env=env
        )
    return json.loads(run.stdout.splitlines()[-1])


def checked_out(commit, output):
    """Return an environment in which Python imports that commit's source, and any native core."""
    (place := Path(output, commit).resolve()).mkdir(exist_ok=True)
    command, root = ["git", "archive", commit, "src"], Path(__file__).parents[1]
    archive = subprocess.run(command, check=True, stdout=subprocess.PIPE, cwd=root).stdout
    subprocess.run(["tar", "-x"], check=True, input=archive, cwd=place)
    if (build := place / "src/stgp/solvers/native/build.py").exists():
        subprocess.run([sys.executable, build], check=True)
    return os.environ | {"PYTHONPATH": str(place / "src")}


def print_table(rows):
    """Print dicts as a Markdown table, and the versions behind it."""
    columns = max(rows, key=len)
    print("\n| " + " | ".join(columns) + " |")
    print("|" + "---|" * len(columns))
    for row in rows:
        print("| " + " | ".join(str(row.get(name, "")) for name in columns) + " |")
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "gpboost") if find_spec(name)
    )
    jax = sys.modules.get("jax")
    used = f", {jax.devices()[0].device_kind}" if jax and jax.default_backend() != "cpu" else ""
    print(
        f"\nPython {platform.python_version()}, {libraries}, {os.cpu_count()} cores{used}",
        flush=True,
    )
