"""Run a program on a few training rows at made-up values, to see what it computes."""

import contextlib
import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to

from stgp._threads import TRACING
from stgp._warnings import collected
from stgp.engine.bound import Bound
from stgp.engine.choice import stationary
from stgp.engine.context import Context, Outcome
from stgp.engine.new_rows import NewRows
from stgp.engine.records import COEFFICIENTS, Array, Column, Number, Setting, Table
from stgp.engine.running import run
from stgp.engine.runs import Values
from stgp.engine.terms import Effects, Groups, Process
from stgp.engine.tracing import results
from stgp.kernels import Kernel
from stgp.kernels.anisotropic import at_offsets
from stgp.solvers.compiling import quick_jit

_ROWS = 17
# As shares of the network's extent and in usual steps. Decays of 1/2 need the short ones.
_DISTANCES, _LAGS = np.array([0, 1e-4, 1e-3, 1e-2, 0.1, 0, 1e-3]), np.array([0, 0, 0, 0, 0, 1, 2])
_REMEDY = (
    "That would be another number at prediction. Treat rows one by one: take a mean or an sd from "
    "data.learn, or write scale(x) in the formula."
)


class Probe(NamedTuple):
    statistic: str | None  # A message, if a row's values change with the other rows.
    fingerprint: dict[str, float]  # A number for each part. Files hold it, so it must not change.


def probe(bound: Bound) -> Probe:
    table = bound.table._replace(reading=None, point=None)
    columns = [leaf for leaf in jax.tree.leaves(table) if leaf.ndim == 1]
    extremes = [extreme(column) for column in columns for extreme in (np.argmin, np.argmax)]
    spread = np.linspace(0, len(table.times) - 1, _ROWS).astype(int)
    rows = np.concatenate([spread, extremes])
    values = {COEFFICIENTS: np.full(table.design.shape[1], 0.01)}
    for name in bound.structure.latent:
        values[name] = np.sin(np.arange(len(bound.places[bound.structure.fields[name]].times)))
    few = jax.tree.map(lambda array: array[rows], table)
    agrees, found = jax.device_get(_probe(bound.setting, few, values, bound.encoder.y[rows]))
    statistic = None
    if joint := _made_otherwise(bound, spread[[1]]) or _made_otherwise(bound, spread[[-2]]):
        statistic = f"What the program makes of {joint[0]!r} depends on the other rows."
    elif not agrees:
        statistic = "The program computes something over the rows, such as a mean or a maximum."
    fingerprint = {name: float(value) for name, value in found.items()}
    return Probe(statistic and f"{statistic} {_REMEDY}", fingerprint)


def describe_change(fitted: Mapping[str, float], given: Mapping[str, float]) -> str | None:
    """Name the parts in which two programs' fingerprints differ."""
    pairs = {k: (fitted.get(k, np.nan), given.get(k, np.nan)) for k in {**fitted, **given}}
    changed = [name for name, pair in pairs.items() if not np.isclose(*pair, rtol=1e-7, atol=1e-12)]
    return _describe_changed(changed)


def describe_rederived(bound: Bound) -> str | None:
    """Name what the program's functions of a table no longer give for the training rows."""
    changed = _made_otherwise(bound, np.arange(len(bound.table.times)))
    return _describe_changed([repr(name) for name in changed])


def _describe_changed(parts: list[str]) -> str | None:
    if not parts:
        return None
    return (
        f"This program or kernel is not the one that was fitted: it computes other values for "
        f"{' and '.join(parts)}. Restore its code and the variables that it reads, or fit again. "
        "In a loop over models, bind such variables with functools.partial."
    )


def _made_otherwise(bound: Bound, rows: np.ndarray) -> list[str]:
    """List the derived columns and the groups that differ when made from these rows alone."""
    made = bound.table.derived | {name: bound.table.codes[name] for name in bound.labels}
    if not made:
        return []
    frame, alone = bound.encoder.table.iloc[rows], {}
    with contextlib.suppress(ValueError), collected():
        new = NewRows(bound, frame, bound.read(frame, noisy=True))
        alone = new.table.derived | new.groups
    return [
        name
        for name, whole in made.items()
        if name not in alone or not np.allclose(alone[name], whole[rows], 1e-6, 1e-9)
    ]


@quick_jit
def _probe(
    setting: Setting, table: Table, values: Values, y: Column
) -> tuple[jax.Array, dict[str, jax.Array]]:
    """Return whether each row's values are what they would be alone, and the fingerprint."""

    def outcome_at(table: Table) -> Outcome:
        with TRACING, handlers.seed(rng_seed=0), handlers.substitute(substitute_fn=_inside):
            return run(Context(setting, table, values))

    def leaves(outcome: Outcome, table: Table) -> list[jax.Array]:
        found = eqx.filter(results(outcome, setting, table), eqx.is_array_like)
        return [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(found)]

    one_by_one = jax.tree.map(lambda array: array[:, None], table)
    alone = jax.vmap(lambda row: leaves(outcome_at(row), row))(one_by_one)
    agree, outcome = jnp.array(True), outcome_at(table)
    for together, each in zip(leaves(outcome, table), alone, strict=True):
        each = each.reshape(together.shape) if each.size == together.size else each
        size = jnp.max(jnp.abs(jnp.nan_to_num(together, posinf=0, neginf=0)), initial=0.0)
        agree &= jnp.allclose(each, together, 1e-6, 1e-6 * size, equal_nan=True)
    return agree, _fingerprint(outcome, setting, table, y)


def _inside(site: dict) -> jax.Array | None:
    """Give a sample site a fixed value inside its support."""
    if site["type"] != "sample" or site["fn"].support.is_discrete:
        return None
    transform = biject_to(site["fn"].support)
    shape = transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"]))
    return transform(0.03 + 0.01 * jnp.sin(jnp.arange(np.prod(shape, dtype=int))).reshape(shape))


def _fingerprint(
    outcome: Outcome, setting: Setting, table: Table, y: Column
) -> dict[str, jax.Array]:
    def of_kernel(kernel: Kernel) -> jax.Array:
        distance = _DISTANCES * setting.scales.extent
        offsets = [distance / (1 + axis) for axis in range(table.coords.shape[1])]
        return _digest(at_offsets(kernel, offsets, _LAGS * setting.scales.step))

    def of_rows(*arrays: Array | Number) -> jax.Array:
        """Only the evenly spread rows count, as the others follow from the program's columns."""
        return _digest(jnp.stack([jnp.full(len(y), array, float)[:_ROWS] for array in arrays]))

    found = {repr(name): of_kernel(kernel) for name, kernel in outcome.fields.items()}
    if (term := outcome.term) is None:
        assert outcome.distribution is not None
        return found | {"the likelihood": of_rows(outcome.distribution.log_prob(y))}
    microscale = 0.0 if outcome.microscale is None else outcome.microscale
    found |= {"the noise": of_rows(outcome.nugget, microscale), "the mean": of_rows(term.known)}
    for name, part in term.parts.items():
        weight, own = term.weights[name], jnp.zeros(())
        if isinstance(part, Process):
            fields = stationary([(part.kernel, 1.0)], setting.program, table.covariates, False)
            own += sum(of_kernel(kernel) * of_rows(share) for kernel, share in fields)
        elif isinstance(part, Effects):
            shape = part.sd.shape if part.modes is None else part.modes.shape[:-1]
            own = of_rows(part.basis @ part.multiples(_pattern(shape)), part.basis**2 @ part.sd**2)
        elif isinstance(part, Groups):
            own = of_rows(part.sd, table.codes[name])
        label = "the process" if name == "_process" else repr(name)
        found |= {label: own, f"the weight of {label}": of_rows(weight)}
    return found


def _pattern(shape: tuple[int, ...]) -> np.ndarray:
    return 2 + np.sin(np.arange(math.prod(shape))).reshape(shape)


def _digest(values: jax.Array) -> jax.Array:
    return jnp.sum(jnp.nan_to_num(values, posinf=0, neginf=0) * _pattern(values.shape))
