"""Find the mistakes in a program that only its numbers show."""

import contextlib
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.distributions import biject_to

from stgp._threads import TRACING
from stgp.data.checks import describe_rows
from stgp.engine.bound import Bound
from stgp.engine.context import Context
from stgp.engine.gaussian import Inputs, sample_program
from stgp.engine.new_rows import NewRows
from stgp.engine.records import COEFFICIENTS, Setting, Table
from stgp.engine.running import run
from stgp.engine.runs import Values
from stgp.engine.tracing import results
from stgp.inference.singular import NotFinite
from stgp.inference.target import make_target
from stgp.solvers.compiling import quick_jit

_ROWS = 17
_REMEDY = (
    "That would be another number at prediction. Treat rows one by one: take a mean or an sd from "
    "data.learn, or write scale(x) in the formula."
)


def describe_statistic(bound: Bound) -> str | None:
    """Say so if a row's values change with the other rows, as they do under a mean or a maximum."""
    table = bound.table._replace(reading=None)
    columns = [leaf for leaf in jax.tree.leaves(table) if leaf.ndim == 1]
    extremes = [extreme(column) for column in columns for extreme in (np.argmin, np.argmax)]
    spread = np.linspace(0, len(table.times) - 1, _ROWS).astype(int)
    rows = np.concatenate([spread, extremes])
    made = table.derived | {name: table.codes[name] for name in bound.labels}
    for row in spread[[1, -2]] if made else ():
        frame, alone = bound.encoder.table.iloc[[row]], {}
        with contextlib.suppress(ValueError):
            new = NewRows(bound, frame, bound.read(frame, noisy=True))
            alone = new.table.derived | new.groups
        for name, whole in made.items():
            if name not in alone or not np.allclose(alone[name], whole[row], 1e-6, 1e-9):
                return f"What the program makes of {name!r} depends on the other rows. {_REMEDY}"
    values = {COEFFICIENTS: np.full(table.design.shape[1], 0.01)}
    for name in bound.structure.latent:
        values[name] = np.sin(np.arange(len(bound.places[bound.structure.fields[name]].times)))
    few = jax.tree.map(lambda array: array[rows], table)
    if _is_row_by_row(bound.setting, few, values):
        return None
    return f"The program computes something over the rows, such as a mean or a maximum. {_REMEDY}"


@quick_jit
def _is_row_by_row(setting: Setting, table: Table, values: Values) -> jax.Array:
    def inside(site: dict) -> jax.Array | None:
        if site["type"] != "sample" or site["fn"].support.is_discrete:
            return None
        transform = biject_to(site["fn"].support)
        shape = transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"]))
        return transform(
            0.03 + 0.01 * jnp.sin(jnp.arange(np.prod(shape, dtype=int))).reshape(shape)
        )

    def leaves(table: Table) -> list[jax.Array]:
        with TRACING, handlers.seed(rng_seed=0), handlers.substitute(substitute_fn=inside):
            outcome = run(Context(setting, table, values))
        found = eqx.filter(results(outcome, setting, table), eqx.is_array_like)
        return [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(found)]

    alone = jax.vmap(leaves)(jax.tree.map(lambda array: array[:, None], table))
    agree = jnp.array(True)
    for together, each in zip(leaves(table), alone, strict=True):
        each = each.reshape(together.shape) if each.size == together.size else each
        size = jnp.max(jnp.abs(jnp.nan_to_num(together, posinf=0, neginf=0)), initial=0.0)
        agree &= jnp.allclose(each, together, 1e-6, 1e-6 * size, equal_nan=True)
    return agree


@contextlib.contextmanager
def explain_failure(bound: Bound) -> Iterator[None]:
    """If the log density is not finite at the start, name any rows that are to blame."""
    try:
        yield
    except NotFinite as error:
        target, start = make_target(_bad_rows, bound.inputs._replace(latent=bound.latent()))
        if not (bad := target.values(start, ["bad rows"])["bad rows"]).any():
            raise
        raise ValueError(
            f"The program gives a value that is not finite, or a negative nugget, in "
            f"{describe_rows(bound.encoder.table.index, bad)}. Check those rows for a division by "
            "0, or for the logarithm or root of a negative number."
        ) from error


def _bad_rows(inputs: Inputs) -> None:
    outcome, rows = sample_program(inputs), len(inputs.table.times)
    bad = jnp.full(rows, outcome.nugget < 0)
    for leaf in jax.tree.leaves(
        eqx.filter(results(outcome, inputs.setting, inputs.table), eqx.is_array)
    ):
        if leaf.shape[:1] == (rows,):
            bad |= ~jnp.isfinite(leaf).reshape(rows, -1).all(axis=1)
    numpyro.deterministic("bad rows", bad)
