"""Trace a program to see what each of its results depends on."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from stgp.engine.choice import arrange
from stgp.engine.context import Context, Outcome
from stgp.engine.digest import Digest, describe_classes, digest
from stgp.engine.readings import processes
from stgp.engine.records import COEFFICIENTS, Setting, Table
from stgp.engine.running import run_unseen
from stgp.engine.runs import Values
from stgp.engine.survey import Shapes, Structure, explained, own_shapes
from stgp.engine.terms import Effects, Groups

Sources = frozenset[str | int]
"""Names of sites, and positions among a table's leaves."""

_RANDOM = "_key"


class Dependence(NamedTuple):
    """What each part of a program's result is computed from."""

    mean: Sources  # The prior mean, or the distribution of readings that are not Gaussian.
    bases: Sources
    effects: Sources  # The weights and the priors of all that is finite.
    noise: Sources
    microscale: Sources
    kernels: list[Sources]  # Of the solver's processes, as the program gave them.
    weights: list[Sources]
    expanded: Sources  # Their weights, with those that their kernels make of covariates.
    reports: dict[str, Sources]
    key: Digest  # It is equal for programs that compute the same.

    @property
    def solver(self) -> Sources:
        return self.noise.union(self.microscale, self.expanded, *self.kernels)

    @property
    def linear(self) -> Sources:
        """All that a prediction without noise takes from the new rows."""
        return self.mean.union(self.bases, self.effects, self.microscale, self.expanded)


def sites_in(sources: Sources) -> list[str]:
    return sorted(source for source in sources if isinstance(source, str))


def results(outcome: Outcome, setting: Setting, table: Table) -> dict[str, object]:
    """Sort all that a run computed into the parts of `Dependence`."""
    found: dict[str, object] = {"effects": [outcome.fields], "mean": [outcome.distribution]}
    if (term := outcome.term) is None:
        return found
    inside, finite = arrange(term, setting.program.choice)
    effects = {name: part for name, part in term.parts.items() if isinstance(part, Effects)}
    means = [term.known, term.weights.get(COEFFICIENTS), [part.mean for part in effects.values()]]
    others = {
        name: (part.sd, term.weights[name])
        for name, part in term.parts.items()
        if isinstance(part, Effects | Groups)
    }
    found |= {"mean": means, "bases": [part.basis for part in effects.values()]}
    found |= {"effects": [outcome.fields, others, finite], "noise": outcome.nugget}
    found |= {"expanded": [weight for _, weight in processes(outcome, setting, table)]}
    for number, (kernel, weight) in enumerate(inside):
        found |= {f"kernel {number}": kernel, f"weight {number}": weight}
    return found | {"microscale": outcome.microscale}


def trace(setting: Setting, table: Table, structure: Structure) -> Dependence:
    """Trace a program for another number of rows, and refuse what could not be predicted."""
    rows = 13 if len(table.times) == 11 else 11
    few = jax.tree.map(lambda array: np.zeros((rows, *array.shape[1:]), array.dtype), table)
    shapes = dict.fromkeys(structure.parameters, ()) | structure.arrays
    shapes |= {COEFFICIENTS: table.design.shape[1:]} | dict.fromkeys(structure.latent, (1,))
    values = {name: np.zeros(shape) for name, shape in shapes.items()}
    notes: list[tuple[str, Digest]] = []

    def run(table: Table, values: Values, key: jax.Array, setting: Setting) -> dict[str, object]:
        if structure.arrays.keys() & setting.program.recalled:  # Their values would hide a change.
            _refuse_resized(structure, own_shapes(*run_unseen(Context(setting, table, {}))))
        outcome, sites = run_unseen(Context(setting, table, values), key)
        _refuse_resized(structure, own_shapes(outcome, sites))
        found = results(outcome, setting, table)
        found |= {f"report {name}": sites[name]["value"] for name in outcome.reports}
        found["rest"] = _rest(outcome, sites)
        arrays, others = eqx.partition(found, eqx.is_array)
        text = f"{list(sites)}{outcome.parts}{jax.tree.flatten(others)}{setting.program.fixed}"
        notes.append((text, describe_classes(found)))
        return arrays

    with explained():
        try:
            closed, arrays = jax.make_jaxpr(run, return_shape=True)(
                few, values, jax.random.key(0), setting
            )
        except TypeError as error:  # The first run, with the training rows, went well.
            raise ValueError(
                f"The program fails for another number of rows: {error} Make its arrays from "
                "data's columns, and take none from the training table itself."
            ) from error
    labels = [*range(len(jax.tree.leaves(few))), *sorted(values), _RANDOM]
    sources = iter(_sources(closed.jaxpr, labels))
    found = {
        name: Sources().union(*(next(sources) for _ in jax.tree.leaves(arrays[name])))
        for name in sorted(arrays)
    }
    if any(_RANDOM in found[name] for name in found if name != "rest"):
        raise ValueError(
            f"The program's site {structure.hidden[0]!r} starts with an underscore, so a fit does "
            "not keep it. Rename it, or use it only through a numpyro.deterministic."
        )
    numbers = range(sum(name.startswith("kernel ") for name in found))
    return Dependence(
        mean=found["mean"],
        bases=found.get("bases", Sources()),
        effects=found["effects"],
        noise=found.get("noise", Sources()),
        microscale=found.get("microscale", Sources()),
        kernels=[found[f"kernel {number}"] for number in numbers],
        weights=[found[f"weight {number}"] for number in numbers],
        expanded=found.get("expanded", Sources()),
        reports={name: found[f"report {name}"] for name in structure.reports},
        key=digest(closed, *notes[0]),
    )


def _rest(outcome: Outcome, sites: Mapping[str, dict]) -> object:
    """Gather all else that a fit's compiled code depends on."""
    own = {
        name: (site["fn"], site["scale"], site["fn"].log_prob(site["value"]))
        if site["type"] == "sample"
        else site["value"]
        for name, site in sites.items()
        if site["type"] in ("sample", "deterministic")
    }
    parts = {} if outcome.term is None else outcome.term.parts
    modes = [part.modes for part in parts.values() if isinstance(part, Effects)]
    marked = None if outcome.marked is None else (outcome.marked.weights, outcome.marked.known)
    likelihood = None
    if (readings := outcome.distribution) is not None:
        likelihood = readings.log_prob(jnp.zeros(readings.shape()))
    return outcome.priors, own, modes, marked, likelihood, outcome.sampled, outcome.power


def _refuse_resized(structure: Structure, shapes: Shapes) -> None:
    for name, shape in (structure.arrays | structure.effects).items():
        if shapes.get(name, shape) != shape:
            raise ValueError(
                f"The program's site {name!r} has a value for each row, which new rows would lack. "
                "Use data.field or data.groups for it, or leave it out."
            )


def _sources(jaxpr: Jaxpr, labels: Sequence[str | int]) -> list[Sources]:
    """Find the labelled inputs that each output can depend on."""
    known = {id(var): Sources([label]) for var, label in zip(jaxpr.invars, labels, strict=False)}
    for equation in jaxpr.eqns:
        sources = Sources().union(*(known.get(id(var), ()) for var in equation.invars))
        known |= {id(var): sources for var in equation.outvars}
    return [known.get(id(var), Sources()) for var in jaxpr.outvars]
