"""Hand groups of draws to either generation of ArviZ."""

from typing import Any

import numpy as np
import xarray as xr

from stgp.inference.diagnostics import import_arviz
from stgp.results.names import by_site


def for_arviz(groups: dict[str, xr.Dataset]) -> Any:
    """Return an `InferenceData` before ArviZ 1, which has no such class, and a `DataTree` since."""
    tree, arviz = xr.DataTree.from_dict(groups), import_arviz()
    return arviz.from_datatree(tree) if hasattr(arviz, "from_datatree") else tree


def arrays_of(tree: xr.DataTree, group: str) -> dict[str, np.ndarray]:
    """Return the draws of a group's sample sites, or none if there is no such group."""
    if group not in tree.children:
        return {}
    return {name: values.to_numpy() for name, values in by_site(tree.children[group]).items()}


def by_reading(values: np.ndarray, like: xr.Dataset) -> xr.Dataset:
    """Give values (draws, readings) the chains and draws of another group, and the name `y`."""
    axes = {name: like[name] for name in ("chain", "draw")}
    values = values.reshape(len(axes["chain"]), len(axes["draw"]), -1)
    return xr.Dataset({"y": ((*axes, "reading"), values)}, axes)
