"""Draw one of a program's terms or fields by itself, without whatever multiplies it."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from stgp.engine.choice import arrange
from stgp.engine.context import Outcome, jitter_of
from stgp.engine.fields.drawing import FieldDraws
from stgp.engine.fields.source import Known, Kriging, Source, Weighted
from stgp.engine.form import ProgramForm
from stgp.engine.keys import Keys, derive
from stgp.engine.new_rows import NewRows
from stgp.engine.readings import explain
from stgp.engine.records import INTERCEPTS, SITE, Focus, Setting, Table
from stgp.engine.running import dry_run, replay
from stgp.engine.runs import Draws, Tick, Values, batches
from stgp.engine.stored import Stored
from stgp.engine.terms import Process, Term
from stgp.engine.tracing import sites_in
from stgp.kernels.base import split_by_time
from stgp.solvers.compiling import quick_jit


def outline(form: ProgramForm) -> Outcome:
    """Return what the program makes, without any values."""
    return dry_run(form.setting, form.table)


def draw_named(
    form: ProgramForm,
    name: str,
    new: NewRows,
    draws: Draws,
    typical: Values,
    keys: Keys,
    tick: Tick,
) -> np.ndarray:
    """Draw the term or field of that name at the new rows, as (draws, rows)."""
    outcome, choice = outline(form), form.structure.choice
    term, typical = outcome.named[name], form.typical_values(draws, typical)
    inside, finite = arrange(term, choice) if isinstance(term, Term) else ([], {})
    table, stored = new.table, Stored(form, new, draws, typical)
    result = np.zeros((len(draws["coefficients"]), len(table.times)))
    if inside:
        new.focus = Focus(name, alone=True)
        new.table = table._replace(focus=new.focus)
        processes = form.processes(new, draws, typical)
        assert processes is not None
        result += processes.draw(draws, keys, tick, None)
    wanted = {*finite, name, f"_{name}"} & stored.places.keys()
    is_shared = INTERCEPTS in wanted and len(_in_intercepts(outcome, form.setting)) > 1
    values = form.readable(draws) | stored.draw(
        draws, keys, list(wanted - {INTERCEPTS} if is_shared else wanted)
    )
    if is_shared:
        values[INTERCEPTS] = _own_intercepts(form, name, new, form.readable(draws), keys)
    for other in form.structure.latent:  # The program looks each field up at the rows.
        values.setdefault(other, np.zeros((len(result), 1)))
    common = tuple(sites_in(form.dependence.bases))
    for numbers, batch in batches(values, common, len(table.times), lambda count: None):
        rows = slice(numbers[0], numbers[-1] + 1)
        result[rows] += np.asarray(_alone(form.setting, table, name, batch))[: len(result[rows])]
    tick(0 if inside else len(result))
    return result


@quick_jit
def _alone(setting: Setting, table: Table, name: str, batch: Draws) -> jax.Array:
    def one(values: Values) -> jax.Array:
        term = replay(setting, table, values).named[name]
        return jnp.asarray(
            explain(term, setting, table, values) if isinstance(term, Term) else term
        )

    return jax.lax.map(one, batch)


def _in_intercepts(outcome: Outcome, setting: Setting) -> list[str]:
    """Name the processes whose time-constant parts a fit holds only as their sum."""
    parts = {} if outcome.term is None else outcome.term.parts
    plain = setting.program.choice.plain
    processes = {k: p for k, p in parts.items() if k in plain and isinstance(p, Process)}
    return [name for name, part in processes.items() if split_by_time(part.kernel)[1]]


def _own_intercepts(
    form: ProgramForm, name: str, new: NewRows, draws: Draws, keys: Keys
) -> np.ndarray:
    """Draw one process's time-constant part at new places, given the station intercepts."""
    row, known, sites = (
        jax.tree.map(lambda a: a[:1], form.table),
        form.places[SITE],
        new.places(SITE)[0],
    )
    weigh = Partial(_own_and_others, form.setting, row, name)

    def weights(count: int, others: float) -> Table:
        own = np.tile([1.0, others], (count, 1))
        return Table(own, own, own, own, {}, {}, {})

    source = Source(Partial(_known_sum, weigh), weigh, weights(len(known.times), 1.0))
    kriging = Kriging(source, known, sites, None, False, weights(len(sites.times), 0.0))
    return FieldDraws(kriging, draws).draw(draws, derive(keys.constant, -1))


def _own_and_others(
    setting: Setting, row: Table, name: str, values: Values, weights: Table | None
) -> Weighted:
    """Return one process's time-constant kernel and the others' sum, weighted by the `design`."""
    outcome = replay(setting, row, values)
    assert outcome.term is not None
    constant = {}
    for other in _in_intercepts(outcome, setting):
        part = outcome.term.parts[other]
        assert isinstance(part, Process)
        constant[other] = split_by_time(part.kernel)[1]
    own = constant.pop(name)
    assert own is not None
    kernels = [own, functools.reduce(operator.add, filter(None, constant.values()))]
    return kernels, jnp.ones((1, 2)) if weights is None else jnp.asarray(weights.design)


def _known_sum(weigh: Partial, values: Values) -> Known:
    own, others = weigh(values, None)[0]
    return Known(own, 100 * jitter_of(own + others), values[INTERCEPTS])
