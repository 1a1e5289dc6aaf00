"""The terms that are more than columns of a design: smooths, groups, varying slopes and offsets."""

import ast
import contextlib
import dataclasses
import math
import re
from collections.abc import Callable, Iterator
from typing import TypeAlias

from stgp.data.formula.brackets import closing, split
from stgp.data.formula.evaluation import cycle_of
from stgp.data.formula.expression import Expression

OVER = SPACE, TIME, SPACE_TIME = "space", "time", "space-time"

_CALL = re.compile(r"(s|vary|offset|)\(")
_KEYWORD = re.compile(r"(\w+)\s*=(?!=)(.*)", re.DOTALL)
_NAME = re.compile(r"`([^`]+)`|((?!\d)[\w.]+)")


@dataclasses.dataclass(frozen=True)
class Smooth:
    """``s(x)``, ``s(x, y)``, ``s(x, by=z)`` or ``s(x, cyclic=period)``."""

    name: str
    of: tuple[Expression, ...]
    by: Expression | None
    period: float | None
    knots: int | None

    @property
    def expressions(self) -> list[Expression]:
        return [*self.of, *filter(None, [self.by])]


@dataclasses.dataclass(frozen=True)
class Grouped:
    """``(1 | group)``, or ``(0 + slope | group)``. Several `labels` are crossed."""

    name: str
    slope: Expression | None
    labels: tuple[Expression, ...]

    @property
    def expressions(self) -> list[Expression]:
        return [*filter(None, [self.slope]), *self.labels]


@dataclasses.dataclass(frozen=True)
class Varying:
    """`vary(slope, over=...)`. Without a `slope`, it is an intercept that varies."""

    name: str
    slope: Expression | None
    over: str

    @property
    def expressions(self) -> list[Expression]:
        return [*filter(None, [self.slope])]


@dataclasses.dataclass(frozen=True)
class Offset:
    name: str
    value: Expression

    @property
    def expressions(self) -> list[Expression]:
        return [self.value]


Special: TypeAlias = Smooth | Grouped | Varying | Offset


def take_special(text: str) -> tuple[str, list[Special]]:
    """Return a formula without its special terms, and those."""
    sides = split(text, "~")
    if len(sides) != 2:
        return text, []
    kept, found = [], dict[str, Special]()
    for sign, piece in split(sides[1][1], "+-"):
        terms = read_special(piece)
        if not terms:
            kept.append(sign + piece)
        for term in terms:
            if sign == "-" or term.name in found:
                problem = "cannot be subtracted" if sign == "-" else "is in the formula twice"
                raise ValueError(f"The term {term.name} {problem}. Add it once.")
            found[term.name] = term
    if not found:
        return text, []
    return f"{sides[0][1]}~{''.join(kept).strip().removeprefix('+') or 1}", list(found.values())


def read_special(text: str) -> list[Special]:
    """Return the special terms that one piece of a sum stands for, if it is any."""
    text = text.strip()
    if not (call := _CALL.match(text)) or closing(text, call.end() - 1) < len(text):
        return []
    inside = text[call.end() : -1]
    with naming(text):
        if not call[1]:
            return _grouped(inside)
        plain, named = _arguments(inside)
        readers: dict[str, Callable[[list[str], dict[str, str]], Special]]
        readers = {"s": _smooth, "vary": _varying, "offset": _offset}
        term = readers[call[1]](plain, named)
        if named:
            raise ValueError(f"It takes no {min(named)}=.")
        return [term]


@contextlib.contextmanager
def naming(term: str) -> Iterator[None]:
    """Put a term's name before any error."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In the term {term}: {error}") from None


def main_effect(term: Special) -> Expression | None:
    """Return the ordinary term that a special one implies: a mean slope, or a smooth's `by=`."""
    if isinstance(term, Smooth):
        return term.by
    return term.slope if isinstance(term, Varying) else None


def variable_of(text: str) -> str:
    """Return what a factor shifts, scales or makes a factor of, or else the factor itself."""
    wrapped = re.fullmatch(r"(?:C|center|scale|standardize)\((?:`([^`]+)`|(\w+))(?:,.*)?\)", text)
    return text if wrapped is None else wrapped[1] or wrapped[2]


def _arguments(inside: str) -> tuple[list[str], dict[str, str]]:
    plain, named = [], {}
    for _, piece in split(inside, ","):
        if keyword := _KEYWORD.fullmatch(piece.strip()):
            named[keyword[1]] = keyword[2].strip()
        elif piece.strip():
            plain.append(piece.strip())
    return plain, named


def _expression(text: str) -> Expression:
    name = _NAME.fullmatch(text.strip())
    if name and ".dt." not in (name[2] or ""):
        return Expression(name[1] or name[2], is_name=True)
    expression = Expression(text, is_name=False)
    if not expression.columns:
        raise ValueError(f"{text.strip()} reads no column. Write a column's name without quotes.")
    return expression


def _as_term(text: str) -> Expression:
    """Parse an argument, and spell it as it would be spelled as a term of the formula."""
    expression = _expression(text)
    is_term = expression.is_column or _is_call(expression.text)
    return expression if is_term else _expression(f"I({text})")


def _is_call(text: str) -> bool:
    call = re.match(r"[\w.]+\(", text)
    return bool(call and closing(text, call.end() - 1) == len(text))


def _literal(text: str) -> object:
    try:
        return ast.literal_eval(text)
    except (SyntaxError, ValueError, TypeError, MemoryError, RecursionError):
        return text


def _smooth(plain: list[str], named: dict[str, str]) -> Smooth:
    if len(plain) not in (1, 2):
        raise ValueError("A smooth takes one covariate or two, as in s(x) or s(x, y).")
    of = tuple(map(_expression, plain))
    by = _as_term(named.pop("by")) if "by" in named else None
    knots, period = _literal(named.pop("k", "None")), _literal(named.pop("cyclic", "False"))
    if knots is not None and not (isinstance(knots, int) and 4 <= knots <= 500):
        raise ValueError(f"k is the number of knots, from 4 to 500, and not {knots!r}.")
    if period is True:
        period = cycle_of(of[0].tree) or "True"
    if period is not False and not (isinstance(period, int | float) and 0 < period < math.inf):
        raise ValueError(
            f"cyclic takes the length of one cycle, such as 360 for a direction, not {period}."
        )
    if period and len(of) == 2:
        raise ValueError("A cyclic smooth takes one covariate. Give the other as by=.")
    name = f"s({', '.join(one.text for one in of)})" + (f":{by.text}" if by else "")
    return Smooth(name, of, by, float(period) if period else None, knots)


def _varying(plain: list[str], named: dict[str, str]) -> Varying:
    if len(plain) == 2 and "over" not in named:
        named["over"] = plain.pop()
    over = str(_literal(named.pop("over", ""))).replace("_", "-")
    if len(plain) != 1 or over not in OVER:
        raise ValueError(f"Write it like vary(x, over='space'), where over is one of {OVER}.")
    slope = None if plain[0] == "1" else _as_term(plain[0])
    return Varying(f"vary({slope.text if slope else 1}, {over})", slope, over)


def _offset(plain: list[str], named: dict[str, str]) -> Offset:
    if len(plain) != 1:
        raise ValueError("An offset takes one value, as in offset(np.log(population)).")
    value = _expression(plain[0])
    return Offset(f"offset({value.text})", value)


def _grouped(inside: str) -> list[Special]:
    sides = [piece for _, piece in split(inside, "|")]
    if len(sides) == 1:
        return []
    if len(sides) > 3 or "".join(sides[1:-1]) or not (sides[0].strip() and sides[-1].strip()):
        raise ValueError("Write it like (1 | group), or (0 + x | group).")
    effects = [sign.strip("+") + piece.strip() for sign, piece in split(sides[0], "+-")]
    slopes: list[Expression | None] = [] if {"0", "-1"} & {*effects} else [None]
    slopes += [_expression(text) for text in effects if text not in ("", "0", "1", "-1")]
    groups = [piece.strip() for _, piece in split(sides[-1], "/")]
    if not slopes or len(split(sides[-1], "+-*")) > 1:
        raise ValueError("Write each effect like (1 | group), or (0 + x | group).")
    if len(slopes) > 1 and len(sides) == 2:
        raise ValueError(
            "Effects that are correlated within a group are not supported. For independent ones, "
            f"write ({sides[0].strip()} || {sides[-1].strip()})."
        )
    found: list[Special] = []
    for depth in range(1, len(groups) + 1):  # a/b is a, and then b within a.
        labels = tuple(_expression(text) for _, text in split(":".join(groups[:depth]), ":"))
        group = ":".join(label.text for label in labels)
        for slope in slopes:
            effect = f"0 + {slope.text}" if slope else "1"
            found.append(Grouped(f"({effect} | {group})", slope, labels))
    return found
