"""Terms: weighted sums of Gaussian parts, which stay symbolic to be integrated out."""

from typing import NamedTuple, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stgp.engine.records import Array, Focus, Matrix, Number, PerRow
from stgp.kernels import Kernel

REMEDY = (
    "A term can only be added to terms and arrays, and multiplied or divided by numbers and arrays "
    "of one value a row, such as a condition that keeps it to some rows. For any other function of "
    "a Gaussian process, sample it with data.field."
)


class TermError(TypeError, ValueError):
    """Something was done to a term that would not leave it Gaussian."""


class Formula(NamedTuple):
    """The design times the coefficients."""


class Process(NamedTuple):
    kernel: Kernel
    finite: bool = False  # Whether it has to be an effect at each station, and not in the solver.


class Effects(NamedTuple):
    """`basis @ a`, with independent normal a. A fit holds a, or else `modes @ a`."""

    basis: Matrix
    mean: Float[Array, " columns"]
    sd: Float[Array, " columns"]
    modes: Float[Array, "*stored columns"] | None
    # Whether the last column, which is 0 in the training rows, is scaled by the others' effects.
    widens: bool = False

    def at(self, stored: Array) -> jax.Array:
        """Return its values at the rows."""
        multiples = self.multiples(stored)
        if self.widens:
            multiples = multiples.at[-1].multiply(jnp.sqrt(jnp.sum(multiples[:-1] ** 2) + 1e-300))
        return jnp.asarray(self.basis) @ multiples

    def stored(self, multiples: Array) -> jax.Array:
        return jnp.asarray(multiples if self.modes is None else self.modes @ multiples)

    def multiples(self, stored: Array) -> jax.Array:
        """Undo `stored`. The modes are orthogonal."""
        if self.modes is None:
            return jnp.asarray(stored)
        modes = jnp.reshape(self.modes, (-1, len(self.sd)))
        return jnp.ravel(stored) @ modes / jnp.sum(modes**2, axis=0)


class Groups(NamedTuple):
    sd: Number

    def at(self, known: Array, new: Array, codes: Array) -> jax.Array:
        """Return the rows' effects, given standard normal values for the `new` labels."""
        return jnp.concatenate([known, self.sd * new, jnp.zeros(1)])[codes]


Part: TypeAlias = Formula | Process | Effects | Groups


class Term:
    """`known + sum(weights[name] * parts[name])`, at so many rows."""

    def __init__(
        self,
        rows: int,
        parts: dict[str, Part],
        weights: dict[str, PerRow] | None = None,
        known: PerRow = 0.0,
    ) -> None:
        self.rows, self.parts, self.known = rows, parts, known
        self.weights: dict[str, PerRow] = weights or dict.fromkeys(parts, 1.0)

    def __add__(self, other: "Term | PerRow") -> "Term":
        if not isinstance(other, Term):
            known = self.known + per_row(other, self.rows, "What is added to a term")
            return Term(self.rows, self.parts, self.weights, known)
        weights = self.weights | other.weights
        weights |= {k: self.weights[k] + w for k, w in other.weights.items() if k in self.weights}
        return Term(self.rows, self.parts | other.parts, weights, self.known + other.known)

    def __mul__(self, other: PerRow) -> "Term":
        factor = self._factor(other)
        weights = {name: weight * factor for name, weight in self.weights.items()}
        # A product with 0 would make the mean seem to depend on the weight's parameters.
        is_zero = isinstance(self.known, float) and self.known == 0
        return Term(self.rows, self.parts, weights, 0.0 if is_zero else self.known * factor)

    def __truediv__(self, other: PerRow) -> "Term":
        return self * (1 / self._factor(other))

    def __neg__(self) -> "Term":
        return self * -1.0

    def __pos__(self) -> "Term":
        return self

    def __sub__(self, other: "Term | PerRow") -> "Term":
        return self + -1.0 * other

    def __rsub__(self, other: PerRow) -> "Term":  # type: ignore[misc]
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def focused(self, focus: Focus) -> "Term":
        """Make the weights arrays. Even those of 1 then keep the processes from being added up."""
        weights = {
            name: jnp.asarray(float(name == focus.name) if focus.alone else weight)
            for name, weight in self.weights.items()
        }
        return Term(self.rows, self.parts, dict(weights), self.known)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: PerRow) -> "Term":
        """NumPy asks here, when one of its arrays or numbers stands to the left."""
        reflected = {"add": self.__radd__, "subtract": self.__rsub__, "multiply": self.__rmul__}
        if method != "__call__" or ufunc.__name__ not in reflected or inputs[0] is self:
            self._refuse()
        return reflected[ufunc.__name__](inputs[0])

    def _factor(self, other: object) -> PerRow:
        if isinstance(other, Term):
            self._refuse()
        return per_row(other, self.rows, "What multiplies a term")

    def _refuse(self, *arguments: object, **keywords: object) -> NoReturn:
        raise TermError(f"The program takes a function of {self!r}. {REMEDY}")

    __array__ = __pow__ = __rpow__ = __rtruediv__ = __abs__ = __float__ = __bool__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __getitem__ = __matmul__ = __rmatmul__ = _refuse
    __mod__ = __floordiv__ = sum = mean = std = max = min = clip = reshape = _refuse

    def __repr__(self) -> str:
        return f"the term of {', '.join(map(repr, self.parts))}"


def per_row(value: object, rows: int, what: str) -> PerRow:
    """Check that a value is one number, or has one for each row."""
    if isinstance(value, Term):
        raise TermError(f"{what} cannot be {value!r}. {REMEDY}")
    if isinstance(value, int | float):
        return float(value)
    if not isinstance(value, jax.Array | np.ndarray | np.generic):
        raise TypeError(
            f"{what} must be a number or an array, not a {type(value).__name__}. Read the table's "
            "columns as data[name]."
        )
    if value.shape not in ((), (rows,)):
        raise ValueError(
            f"{what} must be one number, or have one for each row, but has shape "
            f"{describe_shape(value.shape, rows)}. Make it from data's columns, row by row."
        )
    return jnp.asarray(value, float)


def describe_shape(shape: tuple[int, ...], rows: int) -> str:
    sizes = ["rows" if size == rows else str(size) for size in shape]
    return f"({', '.join(sizes)}{',' * (len(sizes) == 1)})"


def is_unit(weight: PerRow) -> bool:
    return isinstance(weight, float) and weight == 1
