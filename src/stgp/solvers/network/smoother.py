"""The native Kalman filter with its gradient, which native/smoother.cc derives."""

from collections.abc import Sequence

import jax

from stgp.solvers.native import library
from stgp.solvers.network.native import filter_steps, kalman_filter

Arrays = Sequence[jax.Array]
Saved = tuple[jax.Array, Arrays, jax.Array, jax.Array]


@jax.custom_vjp
def smoothed_gram(prior: jax.Array, moments: Arrays, values: jax.Array) -> Arrays:
    """As `kalman_filter`."""
    return kalman_filter(prior, moments, values)


def _forward(prior: jax.Array, moments: Arrays, values: jax.Array) -> tuple[Arrays, Saved]:
    log_root, gram, solved, filtered = filter_steps(prior, moments, values, len(values))
    return (log_root, gram), (prior, moments, solved, filtered)


def _backward(saved: Saved, cotangents: Arrays) -> tuple[object, ...]:
    (prior, moments, solved, filtered), (by_root, by_gram) = saved, cotangents
    kept, entries, weights, noise = moments
    arguments = kept, prior, entries.astype("int32"), weights, solved, filtered
    shapes = [prior.shape, kept.shape, weights.shape, noise.shape, (*noise.shape, len(by_gram))]
    by_prior, by_kept, *rest, by_values = library.call(
        "filter_gradient", shapes, (by_gram + by_gram.T) / 2, by_root, *arguments
    )
    structure = jax.tree.structure(moments)
    by_moments = jax.tree.unflatten(structure, [by_kept, None, *rest])
    return by_prior, by_moments, by_values


smoothed_gram.defvjp(_forward, _backward)
