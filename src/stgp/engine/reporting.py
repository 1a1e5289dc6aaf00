"""What a fit's summary lists of a program's arrays, and how ArviZ labels them."""

from collections.abc import Sequence

import numpy as np

from stgp.engine.bound import Bound
from stgp.engine.records import INTERCEPTS, SITE
from stgp.engine.runs import Draws
from stgp.engine.search import LocalMode
from stgp.engine.settings import Labels
from stgp.engine.tracing import sites_in
from stgp.inference.diagnostics import flatten
from stgp.inference.search import SECOND_MODE_SDS

_ROUNDING = 1e-9
_MIRRORED = 0.6  # The least mass of a mode that may only have swapped the best one's labels.


def summaries(bound: Bound, draws: Draws) -> tuple[list[str], np.ndarray]:
    """Return names and values (chain, draw, name), without any that are constant."""
    names, values = _elements(bound, draws)
    varies = ~(np.ptp(values, axis=(0, 1)) <= _ROUNDING * np.abs(values).max(axis=(0, 1)))
    varies = varies if varies.any() else ~varies  # As at the mode.
    return [name for name, keep in zip(names, varies, strict=True) if keep], values[..., varies]


def _elements(bound: Bound, draws: Draws) -> tuple[list[str], np.ndarray]:
    structure, shape = bound.structure, draws["coefficients"].shape[:2]
    reported = [name for name in structure.reports if sites_in(bound.dependence.reports[name])]
    if not (sites := reported if structure.reports else list(structure.arrays)):
        return [], np.zeros((*shape, 0))
    names, values = flatten({name: draws[name] for name in sites})
    if not structure.reports:
        labelled = {
            f"{k}[{i}]": f"{k}[{v}]" for k in sites for i, v in enumerate(bound.labels.get(k, []))
        }
        names = [labelled.get(name, name) for name in names]
    else:
        names = [
            f"{name}[{', '.join(str(axis[i]) for axis, i in zip(axes, at, strict=True))}]"
            if (axes := list(structure.reports[name].values()))
            else name
            for name in sites
            for at in np.ndindex(structure.arrays[name])
        ]
    return names, values


def describe_second_mode(bound: Bound, modes: Sequence[LocalMode], draws: Draws) -> str | None:
    """Describe a mode that differs from the best in the summary, and that no chain has seen."""
    scalars = [name for name in bound.structure.parameters if name in bound.sites]

    def columns(values: Draws) -> tuple[list[str], np.ndarray]:
        names, found = _elements(bound, values)
        return scalars + names, np.dstack([*(values[name] for name in scalars), found])

    names, found = columns(draws)
    best, *others = (
        columns({k: np.asarray(v)[None, None] for k, v in {"coefficients": 0, **mode}.items()})[1]
        for mode, _ in modes
    )
    spread = found.std(axis=(0, 1))
    spread = np.where(spread > _ROUNDING * np.abs(best), spread, np.inf)
    for other, (_, mass) in zip(others, modes[1:], strict=True):
        if not names or (mass > _MIRRORED and not bound.structure.reports):
            continue
        unseen = (other < found.min(axis=(0, 1))) | (other > found.max(axis=(0, 1)))
        if (gaps := unseen * np.abs(other - best) / spread).max() > SECOND_MODE_SDS:
            at = gaps.argmax()
            return (
                f"The posterior has a second mode, with about {mass:.0%} of the first one's mass, "
                f"which the chains missed: {names[at]} is {other.flat[at]:.3g} there, not "
                f"{best.flat[at]:.3g}. It is not just label switching. Try fewer components."
            )
    return None


def labels(bound: Bound) -> Labels:
    structure, coords = bound.structure, dict[str, np.ndarray]()
    dims: dict[str, tuple[str, ...]] = {name: (f"{name}_point",) for name in structure.fields}
    for name, shape in (structure.arrays | structure.effects).items():
        if name not in structure.parameters:
            dims[name] = tuple(f"{name}_dim_{axis}" for axis in range(len(shape)))
    for name, axes in structure.reports.items():
        dims[name], coords = tuple(axes), coords | axes
    for name, own in bound.labels.items():
        dims[name], coords[f"{name}_label"] = (f"{name}_label",), np.array(own, str)
    if INTERCEPTS in dims and not structure.by_vecchia:
        first = np.unique(bound.table.codes[SITE], return_index=True)[1]
        places = bound.encoder.space.read(bound.encoder.table)[first]
        # One label per station: ArviZ 1 cannot summarise a dimension with further coordinates.
        dims[INTERCEPTS], coords["station"] = (
            ("station",),
            np.array([f"{x} {y}" for x, y in places]),
        )
    return Labels(dims, coords)
