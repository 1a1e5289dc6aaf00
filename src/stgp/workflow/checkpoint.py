"""Open a checkpoint, and make sure that it belongs to the run that wants to resume it."""

import glob
import json
import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stgp._runtime import is_first_process
from stgp.results import storage
from stgp.results.bookmarks import Run
from stgp.workflow.joined import Joined
from stgp.workflow.serialization import without_domains


class Checkpoint:
    """A file for one run. `found` holds its ArviZ groups, if it exists already."""

    def __init__(
        self, path: str | os.PathLike[str], trained: Joined, arguments: dict[str, object]
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file's path, like 'run.nc', not {path!r}.")
        self.path, self._trained = storage.destination(path, "the checkpoint"), trained
        self.found: xr.DataTree | None = None
        if self.path.is_file() and self.path.stat().st_size:
            self.found, settings, table = storage.read(self.path)
            if problem := self._difference(Run.of(self.found), settings, table, arguments):
                raise ValueError(
                    f"The checkpoint {self.path} is from {problem}, and was left as it is. Fit "
                    "exactly as before to resume it, or name another file."
                )
            self._refuse_incomplete_fit(self.found)
        if is_first_process():
            for scratch in self.path.parent.glob(f".{glob.escape(self.path.name)}.*.tmp"):
                scratch.unlink(missing_ok=True)  # Of a process that was killed while saving.

    def write(self, tree: xr.DataTree) -> None:
        if is_first_process():
            storage.write(self.path, tree, *self._trained.to_storage())

    def _refuse_incomplete_fit(self, found: xr.DataTree) -> None:
        """Refuse an interrupted fit that had no checkpoint, since resuming would start it again."""
        run = Run.of(found)
        unfinished = "posterior" in found and not found["posterior"].attrs["complete"]
        if unfinished and run and not any(tape.steps for tape in run.tapes):
            raise ValueError(
                f"{self.path} is an incomplete fit, and no checkpoint. Go on with "
                "stgp.load(path).extend(), or name another file."
            )

    def _difference(
        self,
        run: Run | None,
        settings: dict[str, Any],
        table: pd.DataFrame,
        arguments: dict[str, object],
    ) -> str | None:
        own, own_table = self._trained.to_storage()
        own = json.loads(json.dumps(own))
        if settings["model"] != own["model"]:
            return f"another model, a {settings['model']}"
        old, new = settings["arguments"]["items"], own["arguments"]["items"]
        if settings["legacy"]:  # Formats 1 to 3 did not hold the domains of priors' transforms.
            old, new = ({k: without_domains(v) for k, v in one.items()} for one in (old, new))
        if name := _first_change(old, new):
            return f"another model, with a different {name}"
        if len(table) != len(own_table):
            return f"other data, with {len(table):,} readings and not {len(own_table):,}"
        for name in own_table:
            if name not in table or not np.array_equal(_hash(table[name]), _hash(own_table[name])):
                return f"other data, or rows in another order: column {name!r} differs"
        if settings["terms"] != own["terms"]:
            return f"other data, with the terms {settings['terms']}"
        if run is None:
            return "a fit that holds no state of its sampler"
        if name := _first_change(run.arguments, arguments):
            if name.startswith("the prior"):
                return f"another model, as {name} shows"
            return f"a run with {name}={run.arguments.get(name)!r}"
        return None


def _first_change(old: dict[str, object], new: dict[str, object]) -> str | None:
    return next((name for name in {**new, **old} if old.get(name) != new.get(name)), None)


def _hash(column: pd.Series) -> np.ndarray:
    parts = {"values": column}
    if column.dtype.kind == "M":  # Some models go by the wall clock.
        parts = {"values": (dates := column.dt.as_unit("us")), "wall": dates.dt.tz_localize(None)}
    return pd.util.hash_pandas_object(pd.DataFrame(parts), index=False).to_numpy()
