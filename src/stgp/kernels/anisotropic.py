"""A kernel whose range depends on direction, and how solvers give it directions."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from stgp.kernels.base import Compound, Kernel, Pair, Parameter, Slope, Sum
from stgp.kernels.mixture import covariates_of


class Anisotropic(Compound):
    """Another kernel, in a plane that is stretched one way and squeezed the other.

    Called with only a distance and a lag, it is that kernel, whose range is the geometric mean of
    the longest and the shortest. The Vecchia and dense solvers use directions; others refuse it.

    Parameterization
    ----------------
    An offset (x, y) has the squared distance ``(c - stretch) * x**2 + (c + stretch) * y**2 -
    2 * shear * x * y``, with ``r = hypot(stretch, shear)`` and ``c = hypot(1, r)``. The longest
    range is ``c + r`` times the shortest, and points ``arctan2(shear, stretch) / 2`` anticlockwise
    from the first axis, which for degrees is east. Zeros give no anisotropy.
    """

    kernel: Kernel
    stretch: Parameter = None
    shear: Parameter = None

    def __check_init__(self) -> None:
        if not isinstance(self.kernel, Kernel) or covariates_of(self.kernel):
            raise TypeError(f"Anisotropic takes a stationary kernel, not {self.kernel!r}.")

    @property
    def constant_in_time(self) -> bool:
        return self.kernel.constant_in_time

    @property
    def max_dimension(self) -> float:
        return min(2, self.kernel.max_dimension)

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        return self.kernel.evaluate(distance, lag)

    def _parts(self) -> list[Any]:
        prefix = f"{self.name}_" * bool(self.name)
        own = Slope(self.stretch, f"{prefix}stretch"), Slope(self.shear, f"{prefix}shear")
        return [self.kernel, *own]

    def _with_parts(self, parts: list[Any]) -> Kernel:
        return Anisotropic(parts[0], parts[1].slope, parts[2].slope, name=self.name)


def is_directional(kernel: Any) -> bool:
    parts = kernel._parts() if isinstance(kernel, Compound) else []
    return isinstance(kernel, Anisotropic) or any(map(is_directional, parts))


def refuse_directional(kernel: Kernel, solver: str) -> None:
    if is_directional(kernel):
        raise ValueError(
            f"{solver} cannot take an Anisotropic kernel. Use it in stgp.DNNGP with the default "
            "neighbour sets, outside any Mixture, or stretch the coordinates yourself."
        )


def warp(kernel: Anisotropic, offsets: Sequence[Any]) -> tuple[jax.Array, jax.Array]:
    if len(offsets) != 2:
        raise ValueError(f"Anisotropic needs two coordinates, but there are {len(offsets)}.")
    (x, y), middle = offsets, 1 + jnp.sqrt(1 + kernel.stretch**2 + kernel.shear**2)
    one, other, both = (
        part / jnp.sqrt(2 * middle)
        for part in (middle - kernel.stretch, middle + kernel.stretch, kernel.shear)
    )
    return one * x - both * y, other * y - both * x


def at_offsets(
    kernel: Kernel, offsets: Sequence[Any], lag: Any, *, fixed: bool = True
) -> jax.Array:
    """Evaluate a kernel at an offset along each axis. No gradient goes through `fixed` ones."""
    if isinstance(kernel, Anisotropic):
        kernel(0.0)  # Names any parameter that has no value.
        return at_offsets(kernel.kernel, warp(kernel, offsets), lag, fixed=False)
    if isinstance(kernel, Pair) and is_directional(kernel):
        left, right = (at_offsets(part, offsets, lag, fixed=fixed) for part in kernel._parts())
        return left + right if isinstance(kernel, Sum) else left * right
    refuse_directional(kernel, f"A {type(kernel).__name__}")
    squared = sum(offset**2 for offset in offsets)
    if fixed:
        return kernel(jnp.sqrt(squared), lag)
    return kernel(jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1.0)), 0.0), lag)
