"""The prior of the regression coefficients, in the form in which they are integrated out."""

from collections.abc import Mapping
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.linalg import solve_triangular

from stgp.data.encoder import Encoder
from stgp.engine.priors import Prior

_WIDTH = 5.0  # Prior sd of an orthonormal column's coefficient, in sds of the response.

HELD = "_held_coefficients"

Inputs = TypeVar("Inputs")


class Coefficients(eqx.Module):
    """`beta = center + root @ a`, with a standard normal.

    A coefficient with a prior that is not normal has no column in `root`. It is sampled with the
    covariance parameters, and takes its place in `center`.
    """

    center: jax.Array
    root: jax.Array
    sampled: dict[int, dist.Distribution]
    shift: jax.Array  # (p, p): how a sampled coefficient moves the prior's centre.
    free: jax.Array  # The coefficients that are not fixed.

    def sample_center(self) -> jax.Array:
        """Sample the non-normal coefficients in a NumPyro program, and return the centre."""
        center = self.center
        for index, prior in self.sampled.items():
            center += self.shift[:, index] * numpyro.sample(f"_coefficient_{index}", prior)
        return center

    def held(self, name: str) -> jax.Array | None:
        """Return a smooth's effects, if they are held along with the coefficients."""
        return None

    def values(self, center: jax.Array, effects: jax.Array) -> jax.Array:
        """Return the free coefficients. `effects` starts with their standardised values."""
        return (center + self.root @ effects[: self.root.shape[1]])[self.free]

    def record(self, center: jax.Array, effects: jax.Array) -> None:
        """Record the free coefficients in a NumPyro program."""
        numpyro.deterministic("coefficients", self.values(center, effects))


class _Held(Coefficients):
    """A point mass at the value that a handler gives to the site `HELD`."""

    def sample_center(self) -> jax.Array:
        return self.center.at[self.free].set(numpyro.param(HELD))

    def held(self, name: str) -> jax.Array | None:
        return numpyro.param(HELD + name)


def hold_coefficients(inputs: Inputs) -> Inputs:
    """Make a program's coefficients those of the site `HELD`, and its smooths likewise.

    Their own site cannot hold them, since it only records what was integrated out or drawn.
    """

    def hold(node: object) -> object:
        if not isinstance(node, Coefficients):
            return node
        return _Held(node.center, jnp.zeros_like(node.root), {}, node.shift, node.free)

    return jax.tree.map(hold, inputs, is_leaf=lambda node: isinstance(node, Coefficients))


def coefficient_prior(
    encoder: Encoder, design: np.ndarray, y: np.ndarray, chosen: Mapping[str, Prior]
) -> Coefficients:
    """Combine the user's priors with defaults that depend only on the span of their columns.

    The defaults are independent normals for orthonormal combinations of those columns, which is
    Zellner's g-prior, and describe the fitted values whatever the user's coefficients add to them.
    So a covariate's origin and units change no prediction, even in squares and interactions.

    A fit of formats 1 to 3 keeps its own defaults, for which columns are only centred and scaled.
    """
    names = encoder.design.names
    default = np.array([name not in chosen for name in names], bool)
    has_intercept = "Intercept" in names and "Intercept" not in chosen
    spread = _WIDTH * (y.std() if has_intercept else np.sqrt(np.mean(y**2)))
    shift, scale = (_standardize if encoder.legacy else _orthonormalize)(names, design, default)
    center, scale = np.zeros(len(names)), spread * scale
    if has_intercept:
        center[names.index("Intercept")] = y.mean()
    sampled = {}
    for index, name in enumerate(names):
        prior = chosen.get(name)
        if isinstance(prior, dist.Normal):
            center[index], scale[index] = float(prior.loc), float(prior.scale)
        elif isinstance(prior, dist.Distribution):
            sampled[index], scale[index] = prior, 0.0
        elif prior is not None:
            center[index], scale[index] = prior, 0.0
    return Coefficients(
        center=jax.device_put(shift @ center),
        root=jax.device_put((shift * scale)[:, scale > 0]),
        sampled=sampled,
        shift=jax.device_put(shift),
        free=jax.device_put(np.array([names.index(k) for k in free_terms(names, chosen)], int)),
    )


def _orthonormalize(
    names: list[str], design: np.ndarray, default: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take from each column what earlier `default` ones explain. The others come after those.

    Returns the matrix that does so, and one over the root mean square of what is left.
    """
    own = np.flatnonzero(default)
    own = own[np.argsort([names[index] != "Intercept" for index in own], kind="stable")]
    shift, scale = np.eye(len(names)), np.ones(len(names))
    if len(own):
        basis, upper = np.linalg.qr(design[:, own])
        shift[np.ix_(own, own)] = solve_triangular(upper, np.diag(np.diag(upper)))
        shift[np.ix_(own, ~default)] = -solve_triangular(upper, basis.T @ design[:, ~default])
        scale[own] = np.sqrt(len(design)) / np.abs(np.diag(upper))
    return shift, scale


def _standardize(
    names: list[str], design: np.ndarray, default: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Like `_orthonormalize`, but take away only each column's mean."""
    shift, means = np.eye(len(names)), np.zeros(len(names))
    if "Intercept" in names:
        intercept = names.index("Intercept")
        means = design.mean(axis=0)
        means[intercept] = 0.0
        shift[intercept] -= means * default[intercept]
    return shift, 1 / np.sqrt(np.mean((design - means) ** 2, axis=0))


def free_terms(names: list[str], chosen: Mapping[str, Prior]) -> list[str]:
    """List the coefficients that are estimated."""
    return [name for name in names if not isinstance(chosen.get(name), float)]


def all_coefficients(names: list[str], chosen: Mapping[str, Prior], free: np.ndarray) -> np.ndarray:
    """Put the fixed coefficients back among draws (draws, free) of the others."""
    columns = dict(zip(free_terms(names, chosen), free.T, strict=True))
    result = np.empty((len(free), len(names)))
    for index, name in enumerate(names):
        result[:, index] = columns[name] if name in columns else chosen[name]
    return result
