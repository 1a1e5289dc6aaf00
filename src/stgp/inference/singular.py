"""Recognise a covariance that is singular in floating point, and name its kernel.

Its log density is then rounding error. A sampler would shrink its steps without end.
"""

from collections.abc import Callable
from typing import NoReturn

import equinox as eqx
import jax
import numpy as np

from stgp.inference.target import Target, trace_program
from stgp.kernels.base import Kernel, Pair, Sum

_NUDGE = 1e-10  # Changes how every step rounds, and the true density by next to nothing.
_PROBES = 7
_CLEAN = 1e-5
_MAX_NOISE = 0.01  # In the log density. It grows away from the mode, and NUTS stalls at 0.05.

_REMEDY = (
    "A very smooth kernel, or points that nearly coincide, need noise. Fix the nugget at a "
    "millionth of the variance or more, estimate it if the readings are noisy, or use a rougher "
    "kernel such as Matern(smoothness=1.5)."
)


class NotFinite(ValueError):
    """The log density has no value where the search for the mode begins."""


def refuse_start(target: Target) -> NoReturn:
    """Explain a log density that is not finite where the search for the mode begins."""
    message = (
        "The log density or its gradient is not finite at the priors' medians. Check the data for "
        "NaN, and that the priors and fixed values suit the data's units."
    )
    if kernels := _kernels(target):
        message += f" Otherwise the covariance of the kernel {kernels} is singular. {_REMEDY}"
    raise NotFinite(message)


def refuse_noisy(
    target: Target, function: Callable[[np.ndarray], float], position: np.ndarray, value: float
) -> None:
    """Refuse a target if `function`, which is its log density or minus that, jumps at a position.

    `value` is the function's there. A sound density takes one more evaluation.
    """
    nudge = _NUDGE * (1 + np.abs(position))
    if abs(function(position + nudge) - value) < _CLEAN:
        return
    values = [function(position + count * nudge) for count in range(_PROBES)]
    with np.errstate(invalid="ignore"):  # Second differences leave out any true slope.
        noise = np.median(np.nan_to_num(np.abs(np.diff(values, 2)), nan=np.inf, posinf=np.inf))
    if noise > _MAX_NOISE and (kernels := _kernels(target)):
        size = f"changes the log density by {noise:.2g}" if noise < np.inf else "makes it fail"
        refuse_singular(kernels, f"rounding error alone {size}")


def refuse_singular(kernel: str, sign: str) -> NoReturn:
    raise ValueError(
        f"The covariance of the kernel {kernel} is numerically singular at the parameters that "
        f"fit best: {sign}. {_REMEDY}"
    )


def _kernels(target: Target) -> str:
    """Name the kernels among a program's arguments, or else at its sites."""
    found = _names(target.arguments)

    def look(target: Target) -> None:
        sites = trace_program(target.program, target.arguments, jax.random.key(0))
        found.extend(_names([(site.get("fn"), site.get("infer")) for site in sites.values()]))

    if not found:
        eqx.filter_eval_shape(look, target)
    return " or ".join(dict.fromkeys(found))


def _names(tree: object) -> list[str]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Kernel))
    return [name_of(leaf) for leaf in leaves if isinstance(leaf, Kernel)]


def name_of(kernel: Kernel) -> str:
    """Name a kernel by its classes, since its values may be traced."""
    if isinstance(kernel, Pair):
        sign = "+" if isinstance(kernel, Sum) else "*"
        return f"{name_of(kernel.left)} {sign} {name_of(kernel.right)}"
    return type(kernel).__name__
