"""Run a benchmark's cases, each in a new process, and keep their rows in results/NAME.json.

A script ends with `measure(name=cases)`, and then takes these arguments:

    python benchmarks/SCRIPT.py [WORD ...] [--missing]

Words choose the cases whose table or labels contain one of them. `--missing` skips those that have
a result, so an interrupted run can go on. `tables.py` turns the results into the manual's tables.
"""

import argparse
import datetime
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
_ONE_CORE = {"JAX_NUM_CPU_DEVICES": "1", "OPENBLAS_NUM_THREADS": "1"}
_MOST_LOAD = 0.1  # Of one core, used by other processes while a case is timed.


class Case(NamedTuple):
    """`run` returns a row, or a list of them. Each is a dict, and `labels` are its first columns.

    With several `seeds`, `run` takes each in a new process, and the table gives the medians. A
    process is stopped after `limit` seconds. Cases that time nothing run side by side.
    """

    labels: dict
    run: Callable
    seeds: int | None = None
    limit: float | None = None
    timed: bool = True

    @property
    def name(self):
        return ", ".join(map(str, self.labels.values()))


def elapsed():
    """Return the seconds since this process was started, so with all its imports."""
    return time.time() - float(os.environ["STGP_BENCHMARK_STARTED"])


def stored(table):
    """Return the results of a table's cases, by their names."""
    path = RESULTS / f"{table}.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def measure(**tables):
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("words", nargs="*", help="run only the cases that contain one of these")
    parser.add_argument("--missing", action="store_true", help="skip the cases that have a result")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        table, number, seed = options.child
        _answer(tables[table][int(number)], int(seed))
    chosen = [
        (table, case)
        for table, cases in tables.items()
        for case in cases
        if any(word in f"{table}: {case.name}" for word in options.words or [""])
    ]
    if not chosen:
        parser.error(f"No case contains any of {options.words}.")
    chosen = [(t, case) for t, case in chosen if not (options.missing and case.name in stored(t))]

    def run(table, case):
        return table, case, _run(table, tables[table].index(case), case)

    for timed in (True, False):
        own = [pair for pair in chosen if pair[1].timed == timed]
        with ThreadPoolExecutor(1 if timed else os.cpu_count()) as pool:
            try:
                for done in as_completed([pool.submit(run, *pair) for pair in own]):
                    table, case, result = done.result()
                    _store(table, tables[table], case, result)
            finally:
                pool.shutdown(cancel_futures=True)


def _answer(case, seed):
    found = case.run(seed) if case.seeds else case.run()
    rows = [case.labels | row for row in (found if isinstance(found, list) else [found])]
    print(json.dumps(rows, default=lambda number: number.item()))
    sys.exit()


def _run(table, number, case):
    started, others, runs = time.time(), _time_of_other_processes(), []
    commit = _git("log", "-1", "--format=%h", "--", "src")
    commit += " with changes" if _git("status", "--porcelain", "src") else ""
    for seed in range(case.seeds or 1):
        command = [sys.executable, sys.argv[0], "--child", table, str(number), str(seed)]
        with tempfile.TemporaryDirectory() as cache:
            env = os.environ | {"STGP_CACHE": cache, "STGP_BENCHMARK_STARTED": str(time.time())}
            env |= {} if case.timed else _ONE_CORE
            try:
                printed = subprocess.check_output(command, text=True, timeout=case.limit, env=env)
            except subprocess.TimeoutExpired:
                runs = [[case.labels | {"Fit, s": f"Over {case.limit:,.0f}"}]]
                break
        runs.append(json.loads(printed.splitlines()[-1], parse_float=_six_digits))
    seconds = time.time() - started
    if case.timed and (load := (_time_of_other_processes() - others) / seconds) > _MOST_LOAD:
        sys.exit(f"Other processes used {load:.0%} of a core during '{case.name}'. Stop them.")
    when = {"commit": commit, "date": datetime.date.today().isoformat(), "machine": _machine()}
    return when | {"seconds": round(seconds), "runs": runs}


def _store(table, cases, case, result):
    results = stored(table) | {case.name: result}
    lines = [
        f"{json.dumps(own.name)}: {json.dumps(results[own.name])}"
        for own in cases
        if own.name in results
    ]
    (RESULTS / f"{table}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    shown = [{k: v for k, v in row.items() if k[0] != "_"} for run in result["runs"] for row in run]
    print(f"{table}, in {result['seconds']} s:", *shown, sep="\n  ", flush=True)


def _six_digits(text):
    return float(f"{float(text):.6g}")


def _git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()


def _time_of_other_processes():
    """Return the CPU time that the machine has spent, less that of this process's children."""
    user, nice, system = map(int, Path("/proc/stat").read_text().split()[1:4])
    return (user + nice + system) / os.sysconf("SC_CLK_TCK") - sum(os.times()[:4])


def _machine():
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    cpu = {key.strip(): value.strip() for key, _, value in (row.partition(":") for row in lines)}
    name = f"{cpu['model name']} (family {cpu['cpu family']})" if "model name" in cpu else "a CPU"
    versions = f"Python {platform.python_version()} and JAX {version('jax')}"
    return f"{os.cpu_count()} cores of {name}, {versions}" + (
        ", with CUDA" if find_spec("jax_plugins") else ""
    )
