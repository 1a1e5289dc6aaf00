"""Run a program: to sample it, or with a posterior draw's values."""

from collections.abc import Mapping

import jax
from numpyro import handlers

from stgp._threads import TRACING
from stgp.engine.context import Context, Outcome, Overrule
from stgp.engine.data import VariantData
from stgp.engine.records import Setting, Table
from stgp.engine.runs import Values


def run(context: Context) -> Outcome:
    """Run a program under the caller's handlers."""
    with Overrule(context):
        context.setting.program.function(VariantData(context))
    if "_y" not in context.outcome.names:
        raise ValueError(
            "The program has to end with data.observe_gaussian, observe_process or observe."
        )
    if context.table.focus is not None and context.outcome.term is not None:
        context.outcome.term = context.outcome.term.focused(context.table.focus)
    return context.outcome


def run_unseen(context: Context, key: jax.Array | int = 0) -> tuple[Outcome, Mapping[str, dict]]:
    """Run a program unseen by any other handler, and return its own sites too.

    Those that have no value in the context are drawn from their priors.
    """
    values, recalled = context.values or {}, context.setting.program.recalled
    with (
        TRACING,
        handlers.block(),
        handlers.trace() as sites,
        handlers.seed(rng_seed=key),
        handlers.substitute(data={name: values[name] for name in recalled & values.keys()}),
    ):
        return run(context), sites


def replay(setting: Setting, table: Table, values: Values) -> Outcome:
    """Run a program with one draw's values."""
    return run_unseen(Context(setting, table, values))[0]


def dry_run(setting: Setting, table: Table) -> Outcome:
    """Trace a program to see its terms and steps. The arrays in the result have no values."""
    found: list[Outcome] = []
    jax.eval_shape(lambda table: found.append(replay(setting, table, {})), table)
    return found[0]
