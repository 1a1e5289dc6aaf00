"""The group `sampler` of a saved fit: all that is needed to go on with its run."""

import io
import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from stgp.inference.journal import Bookmark, Mode, Tape, leaves

GROUP = "sampler"


class Run(NamedTuple):
    """A run's arguments, the modes that it found, where its chains stopped, and their records."""

    arguments: dict[str, Any]
    modes: list[Mode]
    bookmark: Bookmark | None
    tapes: list[Tape]

    def to_dataset(self) -> xr.Dataset:
        """Pack the many small arrays into one archive, which NetCDF writes far faster."""
        lists = {f"mode_{i}": list(mode) for i, mode in enumerate(self.modes)}
        if self.bookmark is not None:
            iteration, settings, states = self.bookmark
            lists |= {"iteration": [np.array(iteration)], "settings": settings, "states": states}
        for i, tape in enumerate(self.tapes):
            lists |= {f"records_{i}": tape.records(), f"states_{i}": leaves(tape.states)}
        arrays: dict[str, Any] = {
            f"{k}.{i}": a for k, items in lists.items() for i, a in enumerate(items)
        }
        np.savez(buffer := io.BytesIO(), **arrays)
        lengths = {name: len(items) for name, items in lists.items()}
        attributes = {"arguments": json.dumps(self.arguments), "lengths": json.dumps(lengths)}
        archive = np.frombuffer(buffer.getvalue(), np.uint8)
        return xr.Dataset({"archive": ("byte", archive)}, attrs=attributes)

    @classmethod
    def of(cls, tree: xr.DataTree) -> "Run | None":
        if GROUP not in tree.children:
            return None
        group = tree[GROUP].to_dataset()
        with np.load(io.BytesIO(group["archive"].to_numpy().tobytes()), allow_pickle=False) as file:
            lengths = json.loads(group.attrs["lengths"])
            lists = {k: [file[f"{k}.{i}"] for i in range(n)] for k, n in lengths.items()}
        modes = [Mode(*items) for name, items in lists.items() if name.startswith("mode_")]
        tapes = [
            Tape([items], lists[name.replace("records", "states")], items[0].shape[1])
            if items
            else Tape()
            for name, items in lists.items()
            if name.startswith("records_")
        ]
        bookmark = None
        if "iteration" in lists:
            bookmark = Bookmark(int(lists["iteration"][0]), lists["settings"], lists["states"])
        return cls(json.loads(group.attrs["arguments"]), modes, bookmark, tapes)
