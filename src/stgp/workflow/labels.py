"""Label a model's draws with its own names."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from stgp._version import __version__
from stgp.engine.runs import Draws
from stgp.engine.settings import Labels
from stgp.inference.collecting import Samples
from stgp.results.arviz import arrays_of, by_reading
from stgp.results.bookmarks import Run
from stgp.results.names import to_dataset
from stgp.workflow.joined import Joined


def to_tree(
    trained: Joined, samples: Samples, own: Labels, submodel: Samples | None = None
) -> xr.DataTree:
    """Return ArviZ's groups, one for any thinned sites, and one for any submodel."""
    dims = {"coefficients": ("term",), **own.dims}
    chains, draws = samples.draws["coefficients"].shape[:2]
    axes = {"chain": np.arange(chains), "draw": np.arange(draws)}
    names = ["coefficients", *trained.form.parameters, *(k for k in own.dims if k in samples.draws)]
    labels = {**axes, "term": np.array(trained.terms, str), **own.coords}
    posterior = _label(
        {name: ((*axes, *dims.get(name, ())), samples.draws[name]) for name in names},
        labels,
        attrs={
            "inference_library": "stgp",
            "inference_library_version": __version__,
            "sampler": samples.sampler,
            "converged": int(samples.converged and (submodel is None or submodel.converged)),
            "complete": int(samples.complete),
        },
    )
    stats = to_dataset({name: (tuple(axes), a) for name, a in samples.stats.items()}, axes)
    groups = {"posterior": posterior, "sample_stats": stats, "observed_data": _observed(trained)}
    if samples.thinned:
        fields = {k: ((*axes, *dims.get(k, [f"{k}_point"])), v) for k, v in samples.thinned.items()}
        groups["thinned"] = _label(fields, labels | {"draw": samples.thinned_draws})
    if own.constants is not None:
        groups["constant_data"] = own.constants
    if submodel is not None:
        sites = {k: ((*axes, f"{k}_point")[: v.ndim], v) for k, v in submodel.draws.items()}
        count = next(iter(submodel.draws.values())).shape[1]
        groups["submodel"] = to_dataset(sites, axes | {"draw": np.arange(count)})
    return xr.DataTree.from_dict(groups)


def from_tree(tree: xr.DataTree) -> Samples:
    """Undo `to_tree`, for a run that is to go on."""
    draws, stats, thinned = (arrays_of(tree, k) for k in ("posterior", "sample_stats", "thinned"))
    numbers, run = tree["thinned"]["draw"].to_numpy() if thinned else None, Run.of(tree)
    sampler, bookmark = tree["posterior"].attrs["sampler"], run.bookmark if run else None
    return Samples(draws, stats, sampler, False, thinned, numbers, _bookmark=bookmark)


def prior_groups(trained: Joined, sites: Draws, y: np.ndarray) -> dict[str, xr.Dataset]:
    """Return ArviZ's groups for draws from the prior, as one chain."""
    axes = {"chain": [0], "draw": np.arange(len(y))}
    values = {name: (tuple(axes), sites[name][None]) for name in trained.form.parameters}
    values = {"coefficients": ((*axes, "term"), sites["coefficients"][None]), **values}
    prior = to_dataset(values, {**axes, "term": np.array(trained.terms, str)})
    simulated = by_reading(y, prior)
    return {"prior": prior, "prior_predictive": simulated, "observed_data": _observed(trained)}


def _observed(trained: Joined) -> xr.Dataset:
    y = trained.encoder.table[trained.response].to_numpy()[trained.form.grouping.first]
    return xr.Dataset({"y": ("reading", y)})


def _label(
    sites: Mapping[str, tuple[tuple[str, ...], np.ndarray]],
    labels: Mapping[str, np.ndarray | None],
    attrs: dict[str, object] | None = None,
) -> xr.Dataset:
    """Leave out the labels of dimensions that no site has."""
    used = {dim for dims, _ in sites.values() for dim in dims}
    coords = {k: v for k, v in labels.items() if k in used}
    return to_dataset(sites, coords, attrs)
