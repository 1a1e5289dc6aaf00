"""Products with the Vecchia weights (patterns, m + 1) in the native core, and their gradients."""

import functools

import jax

from stgp.solvers.native.library import call
from stgp.solvers.vecchia.plan import Share

Saved = tuple[jax.Array, ...]


@jax.custom_jvp
def log_determinant(weights: jax.Array, counts: jax.Array) -> jax.Array:
    """Return the whitening matrix's log determinant. `counts` of its rows have each pattern."""
    return call("log_determinant", [()], weights, counts)[0]


log_determinant.defjvps(lambda dot, _, weights, counts: counts / weights[:, -1] @ dot[:, -1], None)


@jax.custom_vjp
def whiten(share: Share, weights: jax.Array, values: jax.Array) -> jax.Array:
    """As `stgp.solvers.vecchia.weights.whiten`."""
    return _whiten(share, weights, values)[0]


def _whiten(share: Share, weights: jax.Array, values: jax.Array) -> tuple[jax.Array, Saved]:
    arguments = weights, share.pattern[0], share.sets[0], values
    return call("whiten", [(share.pattern.shape[1], values.shape[1])], *arguments)[0], arguments


def _whiten_gradient(saved: Saved, g: jax.Array) -> tuple[jax.Array | None, ...]:
    return None, *call("whiten_gradient", [saved[0].shape, saved[-1].shape], *saved, g)


whiten.defvjp(_whiten, _whiten_gradient)


@jax.custom_vjp
def squares(white: jax.Array) -> jax.Array:
    """Return ``white.T @ white``, of which XLA would compute both halves."""
    return call("squares", [(white.shape[1], white.shape[1])], white)[0]


squares.defvjp(lambda white: (squares(white), white), lambda white, g: (white @ (g + g.T),))


@functools.partial(jax.custom_vjp, nondiff_argnums=(4,))
def station_products(
    share: Share, weights: jax.Array, white: jax.Array, station: jax.Array, count: int
) -> tuple[jax.Array, jax.Array]:
    """As `stgp.solvers.vecchia.effects.station_products`."""
    return _station_products(share, weights, white, station, count)[0]


def _station_products(
    share: Share, weights: jax.Array, white: jax.Array, station: jax.Array, count: int
) -> tuple[tuple[jax.Array, jax.Array], Saved]:
    given = share.members, weights, share.counts, station.astype("int32"), share.pattern[0], white
    cross, half = call("station_products", [(count, white.shape[1]), (count, count)], *given)
    return (cross, half), given


def _station_gradient(_: int, saved: Saved, g: Saved) -> tuple[jax.Array | None, ...]:
    shapes, symmetric = [saved[1].shape, saved[-1].shape], (g[1] + g[1].T) / 2
    return None, *call("station_products_gradient", shapes, *saved, g[0], symmetric), None


station_products.defvjp(_station_products, _station_gradient)


@functools.partial(jax.custom_vjp, nondiff_argnums=(5,))
def indexed_products(
    share: Share,
    weights: jax.Array,
    white: jax.Array,
    index: jax.Array,
    values: jax.Array,
    shape: tuple[int, int],
) -> tuple[jax.Array, jax.Array]:
    """As `stgp.solvers.vecchia.indexed.indexed_products`."""
    return _indexed_products(share, weights, white, index, values, shape)[0]


def _indexed_products(
    share: Share,
    weights: jax.Array,
    white: jax.Array,
    index: jax.Array,
    values: jax.Array,
    shape: tuple[int, int],
) -> tuple[tuple[jax.Array, jax.Array], Saved]:
    given = weights, share.pattern[0], share.sets[0], index.astype("int32"), values, white
    cross, gram = call("indexed_products", [(shape[0], white.shape[1]), shape], *given)
    return (cross, gram), given


def _indexed_gradient(_: tuple[int, int], saved: Saved, g: Saved) -> tuple[jax.Array | None, ...]:
    shapes = [saved[0].shape, saved[-2].shape, saved[-1].shape]
    by_weights, by_values, by_white = call("indexed_products_gradient", shapes, *saved, *g)
    return None, by_weights, by_white, None, by_values


indexed_products.defvjp(_indexed_products, _indexed_gradient)
