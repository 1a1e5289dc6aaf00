"""Compute a checked factor from a table, by walking its syntax tree."""

import ast
import functools
import operator
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from stgp.data.formula.expression import (
    CONTRASTS,
    DATE_PARTS,
    ELEMENTWISE,
    LEARNING,
    Expression,
    means_column,
)

# Besides numbers and columns: text, lists, contrasts, and formulaic's several columns in one.
Value: TypeAlias = object
Function: TypeAlias = Callable[..., Value]

_ARITHMETIC: dict[type, Function] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_OTHERS: dict[type, Function] = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
# Each date part's first value, and the length of its cycle.
_CYCLES = {
    "quarter": (1, 4),
    "month": (1, 12),
    "day_of_year": (1, 365.25),
    "day_of_week": (0, 7),
    "hour": (0, 24),
    "minute": (0, 60),
}
_BOUNDS = ("lower_bound", "upper_bound")
_SPLINE_ARGUMENTS = ("df", "knots", *_BOUNDS, "constraints")
_EXACT = 2.0**53


class _Columns(NamedTuple):
    plain: Mapping[str, pd.Series]
    local: Mapping[str, pd.Series]


class Evaluator:
    """Computes one factor. What its transforms learn from the first table holds for later ones.

    With `legacy`, it computes what files of formats 1 to 3 were fitted with: integers overflow,
    ``exp10(x)`` is ``x**10``, and a cycle lasts as long as the data's range.

    Attributes
    ----------
    notes
        Warnings about what the user may not have intended.
    """

    def __init__(self, expression: Expression, *, legacy: bool) -> None:
        self._expression, self._legacy = expression, legacy
        self._learnt: dict[ast.Call, dict[str, object]] = {}
        self.notes: list[str] = []

    def __call__(self, columns: Mapping[str, pd.Series], local: Mapping[str, pd.Series]) -> Value:
        """`local` has the columns of dates again, by the local clock."""
        try:
            with np.errstate(all="ignore"):  # The design names the rows that are not finite.
                value = self._value(self._expression.tree, _Columns(columns, local))
            if _kind(value) in "Mm" and not self._legacy:
                raise ValueError("Dates and durations are no numbers. Add a column of days.")
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise EvaluationError(self._expression, error) from error
        return value

    def _value(self, node: ast.expr, columns: _Columns) -> Value:
        match node:
            case ast.Constant(value=value):
                return value
            case ast.Name(id=name):
                return columns.plain[name]
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self._value(item, columns) for item in items]
            case ast.Attribute(value=ast.Attribute(value=ast.Name(id=name)), attr=part):
                values = getattr(columns.local[name].dt, DATE_PARTS[part])
                return values if self._legacy else values.astype(np.int64)
            case ast.Attribute():
                return _look_up(ast.unparse(node))
            case ast.Call(func=ast.Name(id="between" | "within" as part), args=[ast.Name(id=name)]):
                means = columns.plain[means_column(name)]
                return means if part == "between" else columns.plain[name] - means
            case ast.Call():
                return self._call(node, columns)
            case ast.UnaryOp(op=op, operand=operand):
                return self._operate(op, self._value(operand, columns))
            case (
                ast.BinOp(left=left, op=op, right=right)
                | ast.Compare(left=left, ops=[op], comparators=[right])
            ):
                return self._operate(op, self._value(left, columns), self._value(right, columns))
        raise ValueError("Put each comparison in brackets, as in (x > 0) & (x < 5).")

    def _operate(self, op: ast.AST, *values: Value) -> Value:
        if type(op) not in _ARITHMETIC | _OTHERS:
            raise ValueError("Join conditions with &, | and ~, as in (x == 1) | (x == 2).")
        function = (_ARITHMETIC | _OTHERS)[type(op)]
        both_conditions = isinstance(op, ast.Mult) and all(_kind(v) == "b" for v in values)
        if self._legacy or type(op) in _OTHERS or both_conditions:
            return function(*values)
        if any(isinstance(value, str | bytes | list) or _is_factor(value) for value in values):
            raise ValueError("Arithmetic takes numbers, and not text, lists or factors.")
        return _in_floats(function, *values, whole=not isinstance(op, ast.Div))

    def _call(self, node: ast.Call, columns: _Columns) -> Value:
        name = ast.unparse(node.func)
        arguments = [self._value(item, columns) for item in node.args]
        keywords = {str(item.arg): self._value(item.value, columns) for item in node.keywords}
        if name in LEARNING and not self._legacy:
            if _kind(arguments[0]) in "Mm":
                raise ValueError("It takes numbers, and not dates. Add a column of days.")
            arguments[0] = _as_floats(arguments[0])
            if name == "cc":
                keywords |= zip(_SPLINE_ARGUMENTS, arguments[1:], strict=False)
                arguments = arguments[:1]
                keywords |= self._cycle(node, *(_number(keywords.get(k)) for k in _BOUNDS))
        if name in LEARNING:
            keywords["_state"] = self._learnt.setdefault(node, {})
        if name in ELEMENTWISE and not self._legacy:
            return _elementwise(name, arguments, keywords)
        function = (lambda x: np.power(x, 10)) if name == "exp10" else _look_up(name)
        return function(*arguments, **keywords)

    def _cycle(self, node: ast.Call, low: float | None, high: float | None) -> dict[str, Value]:
        """Return the bounds of a cyclic spline, from the calendar if it is of a date part."""
        of, note = node.args[0], None
        part = DATE_PARTS.get(of.attr) if isinstance(of, ast.Attribute) else None
        if part in _CYCLES:
            first, length = _CYCLES[part]
            if low is None:
                low = first if high is None else high - length
            high = low + length if high is None else high
            if high - low == length - 1:
                note = (
                    f"has bounds that make {low:g} and {high:g} the same moment. Leave them out, "
                    "to get the calendar's cycle."
                )
        elif low is None or high is None:
            note = (
                "takes the length of its cycle from the range of the data, so that the lowest and "
                "the highest values get the same effect. Give it lower_bound= and upper_bound=, "
                "one whole cycle apart, such as 0 and 360 for a direction."
            )
        if note and node not in self._learnt:
            self.notes.append(f"The term {self._expression.text} {note}")
        return dict(zip(_BOUNDS, (low, high), strict=True))


class EvaluationError(ValueError):
    """A factor could not be computed."""

    def __init__(self, expression: Expression, cause: Exception) -> None:
        super().__init__(expression, cause)
        self.expression, self.cause = expression, cause

    def __str__(self) -> str:
        return f"Cannot evaluate the term {self.expression.text!r}: {self.cause}"


def cycle_of(node: ast.expr) -> float | None:
    """Return the length of the cycle if the node is a cyclic date part, and otherwise None."""
    part = DATE_PARTS.get(node.attr) if isinstance(node, ast.Attribute) else None
    return _CYCLES[part][1] if part in _CYCLES else None


def _look_up(name: str) -> Function:
    assert name in CONTRASTS | ELEMENTWISE | LEARNING | {"C", "I", "np.pi"}
    first, *rest = name.split(".")
    return functools.reduce(getattr, rest, TRANSFORMS[first])


def _elementwise(name: str, arguments: list[Value], keywords: dict[str, Value]) -> Value:
    """Call a NumPy function, guarding against two of its habits.

    It would write its result into a surplus argument, and compute on booleans in 16-bit floats.
    """
    function = functools.partial(np.power, 10.0) if name == "exp10" else _look_up(name)
    count = 1 if name == "exp10" else getattr(function, "nin", 3)
    limits = {"a_min", "a_max", "min", "max"} if name == "np.clip" else set()
    if others := keywords.keys() - limits:
        raise ValueError(f"{name} takes no {min(others)}=.")
    if len(arguments) > count or (len(arguments) < count and not keywords):
        raise ValueError(f"{name} takes {count} argument{'s' * (count > 1)}.")
    if name in ("np.power", "np.square"):
        return _in_floats(function, *arguments, whole=True)
    result = function(*arguments, **keywords)
    halved = getattr(result, "dtype", None) == np.float16
    return function(*map(_as_floats, arguments)) if halved else result


def _in_floats(function: Function, *values: Value, whole: bool) -> Value:
    """Compute in floats, so that integers do not overflow and conditions count as 0 or 1.

    With `whole`, an exact whole result becomes an integer again, which makes a tidier label.
    """
    result = function(*map(_as_floats, values))
    if whole and all(_kind(value) in "biu" for value in values):
        array = np.asarray(result)
        if np.all((np.abs(array) < _EXACT) & (array % 1 == 0)):
            return result.astype(np.int64) if isinstance(result, pd.Series) else _integers(array)
    return result


def _number(value: Value) -> float | None:
    return None if value is None else float(np.asarray(value))


def _integers(array: np.ndarray) -> np.ndarray | int:
    return array.astype(np.int64) if array.ndim else int(array)


def _as_floats(value: Value) -> Value:
    if isinstance(value, int | float):
        return np.float64(value)
    return value * 1.0 if _kind(value) in "biu" else value  # type: ignore[operator]


def _is_factor(value: Value) -> bool:
    metadata = getattr(value, "__formulaic_metadata__", None)
    return metadata is not None and metadata.kind.value == "categorical"


def _kind(value: Value) -> str:
    """Return NumPy's letter for its type."""
    if isinstance(value, int | float):
        return np.dtype(type(value)).kind
    return getattr(getattr(value, "dtype", None), "kind", "O")
