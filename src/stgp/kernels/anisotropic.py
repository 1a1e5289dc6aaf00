"""A kernel whose range depends on direction, and how solvers give it directions."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from stgp.kernels.base import Compound, Kernel, Pair, Parameter, Slope, Sum
from stgp.kernels.mixture import covariates_of

Offsets = Sequence[jax.Array | np.ndarray]
"""The differences between pairs of places, with an array for each axis."""


class Anisotropic(Compound):
    r"""A kernel whose range depends on direction (geometric anisotropy).

    It is another kernel, in a plane that is stretched one way and squeezed the other. Two places
    that differ by :math:`(x, y)` are given the distance :math:`h`, where

    .. math::

        h^2 = (c - a) x^2 + (c + a) y^2 - 2 b x y, \qquad
        r = \sqrt{a^2 + b^2}, \quad c = \sqrt{1 + r^2}.

    The longest range is :math:`c + r` times the shortest. It lies at the angle
    :math:`\operatorname{atan2}(b, a) / 2` anticlockwise from the first axis, which for degrees is
    east. The inner kernel's decays refer to the geometric mean of those two ranges, and so does a
    call with only a distance and a lag. With :math:`a = b = 0` there is no anisotropy.

    Parameters
    ----------
    kernel : Kernel
        Any stationary kernel.
    stretch : float or None, default None
        The number :math:`a`. A positive one lengthens the range along the first axis. If it is
        None, a model estimates it, with a standard normal prior.
    shear : float or None, default None
        The number :math:`b`. A positive one lengthens the range along the rising diagonal. If it is
        None, a model estimates it, with a standard normal prior.
    name : str, default ""
        A prefix for the names of `stretch` and `shear`. The inner kernel keeps its own names.

    Raises
    ------
    TypeError
        If `kernel` is not a kernel, or depends on covariates.

    Notes
    -----
    It needs two coordinates. The Vecchia and dense solvers take it, so it works in `stgp.DNNGP`,
    `stgp.RuralUrban`, the baselines, variants and `stgp.distributions.Vecchia`. Adaptive
    conditioning sets, mixtures and the network distributions refuse it with a `ValueError`. The
    choice of neighbours, variograms and correlation plots ignore its direction.

    Examples
    --------
    Each term of a sum can have a direction of its own:

    >>> from stgp.kernels import Anisotropic, Exponential
    >>> short = Anisotropic(Exponential(name="short"), name="short")
    >>> list((short + Exponential()).parameters())
    ['short_variance', 'short_space_decay', 'short_stretch', 'short_shear', 'variance',
     'space_decay']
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

    def _kernels(self) -> list[Kernel]:
        return [self.kernel]

    def _slopes(self) -> list[Slope]:
        prefix = f"{self.name}_" * bool(self.name)
        return [Slope(self.stretch, f"{prefix}stretch"), Slope(self.shear, f"{prefix}shear")]

    def _with_parts(self, kernels: list[Kernel], slopes: list[Slope]) -> Kernel:
        stretch, shear = slopes
        return Anisotropic(kernels[0], stretch.slope, shear.slope, name=self.name)


def is_directional(kernel: object) -> bool:
    parts = kernel._kernels() if isinstance(kernel, Compound) else []
    return isinstance(kernel, Anisotropic) or any(map(is_directional, parts))


def refuse_directional(kernel: Kernel, solver: str) -> None:
    if is_directional(kernel):
        raise ValueError(
            f"{solver} cannot take an Anisotropic kernel. Use it in stgp.DNNGP with the default "
            "neighbour sets, outside any Mixture, or stretch the coordinates yourself."
        )


def warp(kernel: Anisotropic, offsets: Offsets) -> tuple[jax.Array, jax.Array]:
    """Map offsets to the plane in which the inner kernel is isotropic. Areas are unchanged."""
    if len(offsets) != 2:
        raise ValueError(f"Anisotropic needs two coordinates, but there are {len(offsets)}.")
    (x, y), middle = offsets, 1 + jnp.sqrt(1 + kernel.stretch**2 + kernel.shear**2)
    one, other, both = (
        part / jnp.sqrt(2 * middle)
        for part in (middle - kernel.stretch, middle + kernel.stretch, kernel.shear)
    )
    return one * x - both * y, other * y - both * x


def at_offsets(
    kernel: Kernel, offsets: Offsets, lag: ArrayLike, *, fixed: bool = True
) -> jax.Array:
    """Evaluate a kernel at an offset along each axis. No gradient goes through `fixed` ones."""
    if isinstance(kernel, Anisotropic):
        kernel(0.0)  # Names any parameter that has no value.
        return at_offsets(kernel.kernel, warp(kernel, offsets), lag, fixed=False)
    if isinstance(kernel, Pair) and is_directional(kernel):
        left, right = (at_offsets(part, offsets, lag, fixed=fixed) for part in kernel._kernels())
        return left + right if isinstance(kernel, Sum) else left * right
    refuse_directional(kernel, f"A {type(kernel).__name__}")
    squared = sum(offset**2 for offset in offsets)
    if fixed:
        return kernel(jnp.sqrt(squared), lag)
    return kernel(jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1.0)), 0.0), lag)
