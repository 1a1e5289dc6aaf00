"""A term's finite effects as standard normal values, and the matrix that they multiply."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from stgp.engine.records import Array, PerRow
from stgp.engine.terms import Effects, Groups
from stgp.solvers.indexed import Indexed

EVERY_ROW = slice(None)


class Block(NamedTuple):
    """A matrix block of the effects' design: the columns of one term's standard normals."""

    size: int
    columns: Callable[[Array | slice], jax.Array]  # At some of the rows.
    stored: Callable[[jax.Array], jax.Array]  # From standard normal values to those a fit holds.
    log_prior: Callable[[Array], jax.Array]  # Of the stored values, up to a constant.
    indexed: Indexed | None = None  # It serves in place of the columns, if each row has one effect.

    @classmethod
    def of_effects(cls, part: Effects, weight: PerRow) -> "Block":
        normal = dist.Normal(part.mean, part.sd + 1e-100, validate_args=False)
        return cls(
            len(part.sd),
            lambda rows: weigh(jnp.asarray(part.basis)[rows] * part.sd, weight, rows),
            lambda white: part.stored(part.mean + part.sd * white),
            lambda stored: jnp.sum(normal.log_prob(part.multiples(stored))),
        )

    @classmethod
    def of_groups(cls, part: Groups, codes: Array, count: int, weight: PerRow) -> "Block":
        normal = dist.Normal(0.0, part.sd + 1e-100, validate_args=False)
        by_row = jnp.where(codes < 0, 0.0, weight)
        return cls(
            count,
            lambda rows: weigh(
                (jnp.asarray(codes)[rows, None] == jnp.arange(count)) * part.sd, weight, rows
            ),
            lambda white: white * part.sd,
            lambda stored: jnp.sum(normal.log_prob(stored)),
            Indexed(jnp.maximum(codes, 0), by_row, jnp.full(count, part.sd)),
        )

    @classmethod
    def of_process(cls, root: jax.Array, index: Array, weight: PerRow) -> "Block":
        return cls(
            len(root),
            lambda rows: weigh(root[index[rows]], weight, rows),
            lambda white: root @ white,
            lambda stored: dist.MultivariateNormal(scale_tril=root).log_prob(stored),
            Indexed(jnp.asarray(index), jnp.full(len(index), weight, float), root),
        )


def weigh(columns: Array, weight: PerRow, rows: Array | slice = EVERY_ROW) -> jax.Array:
    """Multiply each row of the columns by its weight."""
    own = jnp.asarray(weight)[rows] if jnp.ndim(weight) else weight
    return jnp.asarray(columns) * jnp.reshape(own, (-1, 1))


def leading_rows(codes: Array, count: int) -> jax.Array:
    """Return one row of each station."""
    return jnp.zeros(count, int).at[codes].max(jnp.arange(len(codes)))
