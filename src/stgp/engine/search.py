"""Find a program's posterior mode: in stages, and from several starts, where it needs those."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from stgp.engine.choice import VECCHIA
from stgp.engine.correction import correct
from stgp.engine.gaussian import FEW_READINGS, point_program, posterior_of
from stgp.engine.neighbors import LAYERED, PILOT_NEIGHBORS, neighbor_sets
from stgp.engine.planning import Planned
from stgp.engine.readings import Inputs
from stgp.engine.records import COEFFICIENTS, SITE
from stgp.engine.rows import places_of
from stgp.engine.runs import Values
from stgp.engine.tracing import sites_in
from stgp.inference.mode import MAX_DENSE, Laplace
from stgp.inference.progress import Progress
from stgp.inference.search import FINAL, Stage, approximate, approximate_best, find_modes
from stgp.inference.target import Target
from stgp.solvers.vecchia.plan import refuse_large_sets

_PILOT = Stage("Pilot fit", 0.5)
_SLOWER = 4.0  # Taken from the logarithm of a time decay.
_MIXTURE_STARTS, _MIXTURE_NEIGHBORS = 4, 6
# With this many readings for each coefficient and effect, holding those hardly slows the chains.
_READINGS_PER_EFFECT = 100


class LocalMode(NamedTuple):
    """One of a posterior's modes."""

    values: Values
    mass: float  # Relative to the best mode's.


class Found(NamedTuple):
    target: Target
    laplace: Laplace
    modes: tuple[LocalMode, ...] = ()  # Those of a mixture, the best first.


def find_posterior(model: Planned, sampler: str, progress: Progress) -> Found:
    if model.solver == VECCHIA:
        refuse_large_sets(model.network.rows, model.neighbors)
    if (marked := model.subsets.get("linearization_point")) is not None and marked.any():
        return _linearized(model, marked, progress)
    is_like_mixture = model.is_mixture or (
        model.settings.alternates and _alternates(model, sampler)
    )
    if is_like_mixture and not model.grouping.joins_rows:
        return _of_mixture(model, sampler, progress)
    if model.solver != VECCHIA:
        target, start = posterior_of(model.planned())
        return Found(target, approximate_best(target, _starts(model, target, start), progress))
    inputs = model.inputs._replace(latent=model.latent())
    is_whole = model.neighbors >= model.network.rows - 1 and not model.structure.by_vecchia
    has_pilot = model.network.duration > 0 and not is_whole
    if neighbor_sets(model) == LAYERED:  # They need no kernel, so a pilot can only save time.
        has_pilot &= model.network.rows > FEW_READINGS
    neighbors = min(model.neighbors, PILOT_NEIGHBORS) if has_pilot else model.neighbors
    pilot = inputs._replace(plan=model.vecchia_plan(neighbors, None))
    target, start = posterior_of(model.padded(pilot))
    starts = _starts(model, target, start)
    laplace = approximate_best(target, starts, progress, _PILOT if has_pilot else FINAL)
    if has_pilot:  # Which readings are nearest depends on the kernel, which is now roughly known.
        model.note_guide(target, laplace.position)
        plan = model.vecchia_plan(model.neighbors, model.guide())
        target = target.with_arguments(model.padded(inputs._replace(plan=plan)))
        laplace = approximate(target, *laplace, progress)
    return Found(target, laplace)


def optimize(
    inputs: Inputs, start: Laplace | None, progress: Progress, stage: Stage = FINAL
) -> tuple[Target, Laplace]:
    """Make one optimisation run, from an earlier mode or else from the priors' medians."""
    target, medians = posterior_of(inputs)
    position, root = start or (medians, None)
    return target, approximate(target, position, root, progress, stage)


def _linearized(model: Planned, marked: np.ndarray, progress: Progress) -> Found:
    """Fit the other readings first. Hiding changes no shape, so both fits share their code."""
    if model.solver == VECCHIA:
        raise ValueError("linearization_point needs the dense, state-space or banded solver.")
    seen = 1.0 * (np.bincount(model.grouping.reading, marked) == 0)
    if not seen.any():
        raise ValueError("linearization_point marks every reading. Leave some for the first fit.")
    model.expand_about(np.zeros(len(marked)))
    inputs, stage = model.planned()._replace(seen=seen), Stage("Fitting the other readings", 0.1)
    target, laplace = optimize(inputs, None, progress, stage)
    probe = Target(point_program, target.arguments, target.layout)
    model.expand_about(probe.values(laplace.position, ["point"])["point"])
    inputs = inputs._replace(table=model.table, seen=np.ones(len(seen)))
    return Found(*optimize(inputs, laplace, progress))


def _elements(target: Target, names: list[str]) -> np.ndarray:
    """Return where those sites lie in a position."""
    owners = [name for name, shape in target.layout for _ in range(math.prod(shape))]
    return np.flatnonzero(np.isin(owners, names))


def _decays(model: Planned, target: Target, ending: str) -> np.ndarray:
    """Find the decays of one kind among the parameters of the processes that change with time."""
    kernels = zip(model.dependence.kernels, model.dependence.weights, strict=True)
    used = (sites_in(kernel) for kernel, weight in kernels if weight or not model.is_mixture)
    names = [name for sites in used for name in sites if name.endswith(ending)]
    return _elements(target, [*names, *(f"_{name}" for name in names)])


def _starts(model: Planned, target: Target, median: np.ndarray) -> list[np.ndarray]:
    """Start at the medians, and again with each time decay made small.

    Any one of several processes can take up the time-constant differences, and each way is a mode.
    """
    if model.structure.changing < 2 or len(median) > MAX_DENSE:
        return [median]
    moves = np.eye(len(median))[_decays(model, target, "time_decay")]
    return [median, *(median - _SLOWER * moves)]


def _of_mixture(model: Planned, sampler: str, progress: Progress) -> Found:
    """Find a mixture's modes with a pilot fit under Vecchia, whatever its own solver is."""
    structure, inputs = model.structure, model.inputs._replace(latent=model.latent())
    pilot = _as_pilot(model, inputs)
    plan = model.vecchia_plan(min(model.neighbors, _MIXTURE_NEIGHBORS), None)
    target, start = posterior_of(pilot._replace(plan=plan))
    if len(start) > MAX_DENSE:
        raise ValueError(
            f"The model has {len(start)} parameters to sample, and at most {MAX_DENSE} are "
            "possible. Use fewer components, or fewer covariates in their weights."
        )
    alternates = _alternates(model, sampler)

    def held(other: Target, position: np.ndarray) -> Target:
        """Hold the effects at a draw from the pilot, where the sampler will alternate."""
        effects = [COEFFICIENTS, *structure.effects, *structure.fields]
        return other.given(target.values(position, effects)) if alternates else other

    stage = Stage("Pilot fit", 0.1, checked=not alternates)
    starts = (_mixed_starts if model.is_mixture else _starts)(model, target, start)
    modes = find_modes(held(target, start), starts, progress, stage)
    found = tuple(
        LocalMode(target.values(mode.position, model.sites), mass) for mode, mass in modes
    )
    start, root = modes[0][0]
    model.note_guide(target, start)
    final = target.with_arguments(model.planned()._replace(reverse_only=True))
    laplace = approximate(held(final, start), start, root, progress)
    if model.is_mixture:
        final, laplace = correct(model, final, laplace, progress)
    return Found(dataclasses.replace(final, conditional=alternates), laplace, found)


def _as_pilot(model: Planned, inputs: Inputs) -> Inputs:
    if model.solver == VECCHIA:
        return inputs
    choice, (sites, site) = model.structure.pilot, places_of(model.points, SITE)
    choice = choice._replace(series=model.structure.choice.series)
    setting = inputs.setting._replace(
        program=dataclasses.replace(inputs.setting.program, choice=choice)
    )
    table = inputs.table._replace(codes=inputs.table.codes | {SITE: site})
    return inputs._replace(setting=setting, table=table, places=inputs.places | {SITE: sites})


def _alternates(model: Planned, sampler: str) -> bool:
    """Whether to draw the effects and move the parameters in turn, and not integrate them out."""
    structure, coefficients = model.structure, model.inputs.latent.coefficients
    count = len(coefficients.free) + sum(map(math.prod, structure.effects.values()))
    count += sum(len(model.places[kind].times) for kind in structure.fields.values())
    is_large = model.network.rows >= _READINGS_PER_EFFECT * count
    is_plain = not (
        coefficients.sampled or structure.latent or COEFFICIENTS in model.dependence.mean
    )
    suits = model.solver == VECCHIA and structure.processes > 1 and is_plain
    return is_large and suits and sampler in ("auto", "hmc")


def _mixed_starts(model: Planned, target: Target, median: np.ndarray) -> list[np.ndarray]:
    """Spread the components' decays apart, in several orders."""
    if sum(map(bool, model.dependence.weights)) < 2:
        return [median]
    rng, middle = np.random.default_rng(0), median.copy()
    for name, _ in target.layout:  # Medians come from draws, so equal ones differ by chance.
        if np.std(own := median[elements := _elements(target, [name])]) < 0.5:
            middle[elements] = own.mean()
    space, time = (_decays(model, target, f"{axis}_decay") for axis in ("space", "time"))
    weights = [name for sources in model.dependence.weights for name in sites_in(sources)]
    slopes = _elements(target, [*weights, *model.structure.hidden])
    ladder, starts = np.linspace(-1.0, 1.0, len(time)), []
    # Later starts are wider, and one field then barely changes with time.
    wider = [2 * rng.permutation(ladder) - 1 for _ in range(_MIXTURE_STARTS - 2)]
    for order in (ladder, -ladder, *wider):
        starts.append(start := middle.copy())
        start[space] += np.linspace(-1.0, 1.0, len(space))
        start[time] += order
        start[slopes] += rng.normal(0, 0.1, len(slopes))
    return starts
