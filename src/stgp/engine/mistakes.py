"""Name the rows in which a program gives no finite log density."""

import contextlib
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro

from stgp.data.checks import describe_rows
from stgp.engine.bound import Bound
from stgp.engine.gaussian import sample_program
from stgp.engine.readings import Inputs
from stgp.engine.tracing import results
from stgp.inference.singular import NotFinite
from stgp.inference.target import make_target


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
