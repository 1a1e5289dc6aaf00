"""Time the compiling in a fit, and then in one to 5% fewer rows: refitting.py FOLDER [DATA_SET ...]

Each data set has a new process, and an empty cache. The rows are dropped at random.
"""

import collections
import json
import sys
import time
from pathlib import Path

from common import print_table, run_cold
from real_data import DATA_SETS, default_model, split

STAGES = {"Lowering": "jaxpr_to_mlir_module_duration", "Compiling": "backend_compile_duration"}


def measure(folder, name):
    import jax

    spent, rows, train = collections.defaultdict(list), [], split(Path(folder), name)[0]
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: spent[event.rpartition("/")[2]].append(seconds)
    )
    for table in (train, train.sample(frac=0.95, random_state=0).sort_index()):
        spent.clear()
        started = time.perf_counter()
        default_model(table, *DATA_SETS[name]).fit(table, progress=False)
        row = {"Data": name, "Rows": len(table), "Fit, s": f"{time.perf_counter() - started:.1f}"}
        row |= {f"{stage}, s": f"{sum(spent[event]):.2f}" for stage, event in STAGES.items()}
        rows.append(row | {"Programs": len(spent[STAGES["Compiling"]])})
    return rows


if __name__ == "__main__":
    if sys.argv[1] == "--child":
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        folder, *names = sys.argv[1:]
        cases = names or list(DATA_SETS)[:2]
        print_table([row for name in cases for row in run_cold(__file__, "--child", folder, name)])
