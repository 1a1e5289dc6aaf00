"""Choose the solver, and say which processes it takes and which become finite effects."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from stgp.engine.context import Outcome
from stgp.engine.records import INTERCEPTS, SITE, TIME, Choice, Matrix, PerRow, Program
from stgp.engine.terms import Process, Term, is_unit
from stgp.kernels import Kernel
from stgp.kernels.base import split_by_time, summands
from stgp.kernels.mixture import covariates_of, expand
from stgp.solvers.network.banded import reach_of
from stgp.solvers.network.kronecker import MAX_MISSING, MAX_TIMES
from stgp.solvers.network.plan import MAX_SITES
from stgp.solvers.network.separable import is_separable, separate
from stgp.solvers.points import Points, distinct_rows
from stgp.solvers.vecchia.effects import MAX_INTERCEPTS

SOLVERS = "dense", "state_space", "kronecker", "banded", "vecchia"
DENSE, STATE_SPACE, KRONECKER, BANDED, VECCHIA = SOLVERS
NETWORK = STATE_SPACE, KRONECKER, BANDED
INDEPENDENT = "independent"
MAX_DENSE_ROWS = 10_000  # One matrix then takes 0.8 GB, and a gradient about ten of them.

# The sizes up to which each exact solver is chosen. Readings of several rows always need one.
_FEW_ROWS = 300
_SMALL_STATE = 400  # Fields times places.
_SMALL_GRID, _FEW_MISSING = 500, 20  # Times or places, and cells.
_NARROW_BAND = 1500  # Rows within a taper's reach.


def solver_named(name: object) -> str | None:
    """Check a user's choice. Capitals, spaces and hyphens are let through."""
    plain = name.lower().replace(" ", "_").replace("-", "_") if isinstance(name, str) else name
    if plain not in (*SOLVERS, "auto", None):
        raise ValueError(f"solver must be None or one of {SOLVERS}, not {name!r}.")
    return plain if isinstance(plain, str) and plain != "auto" else None


class Network(NamedTuple):
    """The sizes of a training table that the choice depends on."""

    rows: int
    sites: int
    times: int
    cells: int  # Distinct pairs of a place and a time.
    duration: float
    whole_times: bool
    repeated: bool  # Whether most rows are return visits.
    joins_rows: bool  # Whether any reading has several.

    @classmethod
    def of(cls, points: Points, repeated: bool, joins_rows: bool) -> "Network":
        (first, site), times = distinct_rows(points.coords), points.times
        calendar, moment = np.unique(times, return_inverse=True)
        sizes = len(times), len(first), len(calendar), len(np.unique(moment * len(first) + site))
        return cls(*sizes, float(np.ptp(times)), not np.any(times % 1), repeated, joins_rows)


class Finite(NamedTuple):
    """A process that is integrated out as one effect at each station, or at each time."""

    kernel: Kernel
    weight: PerRow
    kind: str


class Arrangement(NamedTuple):
    inside: list[tuple[Kernel, PerRow]]  # The processes of the solver, with their weights.
    finite: dict[str, Finite]  # By the names under which a fit holds them.


def arrange(term: Term, choice: Choice) -> Arrangement:
    """Divide a term's processes between the solver and the finite effects."""
    inside, finite = [], dict[str, Finite]()
    for name, part in term.parts.items():
        if not isinstance(part, Process):
            continue
        weight, (changing, constant) = term.weights[name], split_by_time(part.kernel)
        rest: Kernel | None = part.kernel
        if name in choice.series and changing is not None:
            finite[name], rest = Finite(changing, weight, TIME), constant
        if constant is not None and (choice.intercepts or part.finite):
            own = name if changing is None else f"{name}_level"
            own = INTERCEPTS if name in choice.plain else own
            total = finite[own].kernel + constant if own in finite else constant
            finite[own], rest = Finite(total, weight, SITE), None if rest is constant else changing
        inside += [] if rest is None else [(rest, weight)]
    intercepts = {INTERCEPTS: finite.pop(INTERCEPTS)} if INTERCEPTS in finite else {}
    return Arrangement(inside, finite | intercepts)


def stationary(
    inside: Sequence[tuple[Kernel, PerRow]], program: Program, covariates: Matrix, apart: bool
) -> list[tuple[Kernel, PerRow]]:
    """Write the processes as stationary kernels with weights, by expanding any mixtures.

    With `apart`, each summand of a kernel is listed by itself. Otherwise the unweighted kernels are
    added into one.
    """
    found: list[tuple[Kernel, PerRow]] = []
    for kernel, weight in inside:
        if names := covariates_of(kernel):
            columns = np.array([program.covariates.index(name) for name in names])
            kernels, weights = expand(kernel, jnp.asarray(covariates)[:, columns])
            found += [
                (own, weight * column) for own, column in zip(kernels, weights.T, strict=True)
            ]
        else:
            found.append((kernel, weight))
    if apart:
        return [(own, weight) for kernel, weight in found for own in summands(kernel)]
    plain = [kernel for kernel, weight in found if is_unit(weight)]
    merged = [(functools.reduce(operator.add, plain), 1.0)] if plain else []
    return [*merged, *(pair for pair in found if not is_unit(pair[1]))]


class Request(NamedTuple):
    """What the model, or a saved fit, asks of the choice."""

    solvers: tuple[str, ...] = SOLVERS  # In order of preference. A single one is forced.
    preferred: str | None = None  # It comes first, and is taken at any size.
    intercepts: bool | None = None  # Whether time-constant processes become station intercepts.


def choose(
    outcome: Outcome, program: Program, covariates: Matrix, network: Network, request: Request
) -> Choice:
    """Return the first solver that suits and is not too slow, or else the last that suits."""
    assert outcome.term is not None
    is_forced, suitable, reasons = len(request.solvers) == 1, [], []
    first = [request.preferred] if request.preferred in request.solvers else []
    for solver in dict.fromkeys([*first, *request.solvers]):
        choice = leave_to_effects(outcome.term, solver, network, is_forced, request.intercepts)
        inside = arrange(outcome.term, choice).inside
        if not (fields := stationary(inside, program, covariates, apart=True)):
            return choice._replace(solver=INDEPENDENT)
        is_plain = is_unit(fields[0][1]) and not jnp.ndim(outcome.nugget)
        is_plain &= outcome.microscale is None and outcome.marked is None
        kernels = [kernel for kernel, _ in fields]
        if reason := _why_not(solver, kernels, is_plain, network):
            reasons.append(f"{solver!r} {reason}")
        elif is_forced or solver in first or _is_quick(solver, kernels, network):
            return choice
        else:
            suitable.append(choice)
    if suitable:
        return suitable[-1]
    others = "." if network.joins_rows else ", or use stgp.DNNGP."
    remedy = f"Leave solver= out{others}" if is_forced else "Change the kernels."
    raise ValueError(f"The solver {'; '.join(reasons)}. {remedy}")


def state_space(
    outcome: Outcome, program: Program, covariates: Matrix, network: Network
) -> Choice | None:
    """Return the choice that forces the state-space solver, if that solver suits."""
    try:
        return choose(outcome, program, covariates, network, Request((STATE_SPACE,)))
    except ValueError:
        return None


def leave_to_effects(
    term: Term, solver: str, network: Network, is_forced: bool, intercepts: bool | None
) -> Choice:
    """Decide which processes become finite effects. A forced solver keeps at least one."""
    parts = {k: p for k, p in term.parts.items() if isinstance(p, Process)}
    plain = frozenset(
        name for name in parts if is_unit(term.weights[name]) and not parts[name].finite
    )
    if solver == DENSE and is_forced:
        return Choice(solver, False, plain, frozenset())
    changing = {name: own for name, p in parts.items() if (own := split_by_time(p.kernel)[0])}
    series = frozenset(name for name, kernel in changing.items() if kernel.constant_in_space)
    if network.times > MAX_INTERCEPTS or (is_forced and series == changing.keys()):
        series = frozenset()
    if intercepts is None:
        helps = network.repeated or (solver in NETWORK and bool(changing))
        intercepts = helps and network.sites <= MAX_INTERCEPTS
        intercepts &= bool(changing) or not is_forced
    # The state-space solver holds a time-constant field like any other.
    is_in_state = solver == STATE_SPACE and (is_forced or series != changing.keys())
    return Choice(solver, intercepts and not is_in_state, plain, series)


def _why_not(solver: str, kernels: list[Kernel], is_plain: bool, network: Network) -> str | None:
    if network.joins_rows and solver in (KRONECKER, VECCHIA):
        return "takes no readings of several rows, as 'dense', 'state_space' and 'banded' do"
    if solver == DENSE and network.rows > MAX_DENSE_ROWS:
        return f"takes at most {MAX_DENSE_ROWS:,} rows, not {network.rows:,}"
    if solver not in NETWORK:
        return None
    if network.sites > MAX_SITES:
        return f"takes at most {MAX_SITES:,} places, not {network.sites:,}"
    if not all(map(is_separable, kernels)):
        return "needs each kernel to be a spatial one times a temporal one, and not anisotropic"
    if solver == STATE_SPACE and any(separate(kernel).time is not None for kernel in kernels):
        return "needs one TemporalExponential as each kernel's temporal factor"
    if solver == BANDED and not (network.whole_times and max(map(reach_of, kernels)) < math.inf):
        return "needs whole-numbered times, and a TemporalTaper in each kernel"
    if solver == KRONECKER and not (len(kernels) == 1 and is_plain):
        return "takes one process, without weights, and one nugget for all rows"
    missing = network.sites * network.times - network.cells
    is_grid = network.cells == network.rows and network.times <= MAX_TIMES
    if solver == KRONECKER and not (is_grid and missing <= MAX_MISSING):
        return (
            f"takes one row for each place and time, at most {MAX_TIMES:,} times, and "
            f"{MAX_MISSING:,} missing cells"
        )
    return None


def _is_quick(solver: str, kernels: list[Kernel], network: Network) -> bool:
    if solver == DENSE:
        return network.rows <= _FEW_ROWS
    if solver == STATE_SPACE:
        return network.repeated and len(kernels) * network.sites <= _SMALL_STATE
    if solver == KRONECKER:
        is_full = network.sites * network.times - network.cells <= _FEW_MISSING
        return is_full and max(network.sites, network.times) <= _SMALL_GRID
    if solver == BANDED:
        return network.rows * max(map(reach_of, kernels)) <= _NARROW_BAND * (1 + network.duration)
    return True
