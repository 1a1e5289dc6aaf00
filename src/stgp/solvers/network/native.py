"""The network solvers' factorisations in the native core."""

from collections.abc import Callable, Sequence

import jax
from jax.custom_batching import custom_vmap

from stgp._threads import Result
from stgp.solvers.native import library


def unless_differentiated(
    native: Callable[..., Result], plain: Callable[..., Result], *arguments: object, few: int = 0
) -> Result:
    """Call `native` if the core is in use, and its twin in JAX otherwise or for a derivative.

    Under `vmap` over more than a `few` sets of values, which come last, the twin does better.
    """
    if not library.in_use():
        return plain(*arguments)
    mappable = custom_vmap(native)

    @mappable.def_vmap
    def mapped(
        size: int, is_batched: Sequence[object], *arguments: object
    ) -> tuple[Result, object]:
        twin = native if size <= few or any(jax.tree.leaves(is_batched[:-1])) else plain
        axes = jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched))
        result = jax.vmap(twin, axes)(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    function = jax.custom_jvp(lambda *arguments: mappable(*arguments))
    function.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return function(*arguments)


def kalman_filter(
    prior: jax.Array, moments: Sequence[jax.Array], values: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return half the log determinant, and the Gram matrix of whitened values (times, slots, k)."""
    log_root, gram, *_ = filter_steps(prior, moments, values, 0)
    return log_root, gram


def filter_steps(
    prior: jax.Array, moments: Sequence[jax.Array], values: jax.Array, times: int
) -> Sequence[jax.Array]:
    """As `kalman_filter`, followed by two arrays for all the `times`, or for none.

    They are ``inv(L) [HP, innovations, I]``, and the filtered covariance beside minus the mean.
    """
    (kept, entries, *rest), (_, slots, count), state = moments, values.shape, len(prior)
    steps = (times, slots, state + count + slots), (times, state, state + count)
    arguments = kept, prior, entries.astype("int32"), *rest, values
    return library.call("filter", [(), (count, count), *steps], *arguments)


def factor_blocks(diagonal: jax.Array, below: jax.Array) -> tuple[jax.Array, ...]:
    """Return the arrays of a `stgp.solvers.network.tridiagonal.Factor`."""
    return tuple(library.call("factor_blocks", [diagonal.shape] * 3, diagonal, below))


def factor_band(
    blocks: int, width: int, cells: Sequence[jax.Array], columns: jax.Array
) -> Sequence[jax.Array]:
    """Return a Cholesky factor, half the log determinant, and the whitened columns' Gram matrix.

    `cells` holds terms with their cells in a `BandedPlan`, and the readings' positions and noise.
    """
    shapes = [(blocks, width, 2 * width), (), (columns.shape[1],) * 2]
    return library.call("factor_band", shapes, *cells, columns)


def apply_band(operation: str, factor: jax.Array, vector: jax.Array) -> jax.Array:
    """Solve with such a factor's matrix, multiply by it, or color by the factor."""
    longer = len(vector) + factor.shape[1]
    return library.call(f"{operation}_band", [(longer,)], factor, vector)[0][: len(vector)]
