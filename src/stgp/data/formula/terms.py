"""From a formula's text to its response and its terms."""

import re
from collections.abc import Callable, Iterator

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term

from stgp.data.formula.brackets import closing
from stgp.data.formula.expression import Expression
from stgp.data.formula.operators import CheckedOperators
from stgp.data.formula.special import Grouped, Special, main_effect, take_special, variable_of

_USAGE = "Write it like 'pm10 ~ altitude', or 'pm10 ~ 1' for a constant mean."
_SIGN = re.compile(r"%in%|\*\*|[~+\-*/:^|()\[\]]")
_NAME = re.compile(r"`((?:\\.|[^`\\])+)`")
_WORD = re.compile(r"[\w.]+")
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")
_POWER = re.compile(rf"\s*(?:\*\*|\^)\s*(-?\s*(?:{_NUMBER.pattern}))(?![\w.])")
_ODD_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*(?:(?: +|['\u2019]|\.(?=\d))\w+)+")
_STAND_IN = re.compile(r"\bfactor_(\d+)\b")


class Formula:
    """A checked formula ``response ~ terms``.

    `legacy` reads it as files of formats 1 to 3 need, where ``x**2`` was ``x``.

    Attributes
    ----------
    terms
        For formulaic, to which each factor is only a name to look up.
    expressions
        How to compute each of those factors.
    special
        Its smooths, groups, varying slopes and offsets.
    inputs
        What those compute from the covariates.
    covariates, labels
        The columns that it reads: as values, and as the names of groups.
    dated, split_columns
        The columns of which it takes a date part, and those in `between(x)` or `within(x)`.
    nested
        The pairs of factors that ``/`` joined.
    refusal
        Why it cannot be fitted, if only the legacy rules accept it. An old file may still hold it.
    """

    def __init__(self, text: str, *, legacy: bool = False) -> None:
        if not isinstance(text, str):
            raise ValueError(
                f"The formula {text!r} needs a response and one set of terms. {_USAGE}"
            )
        self.text, self.legacy = text, legacy
        self.refusal: str | None = None
        self.special: list[Special]
        try:
            self._parse()
        except ValueError as error:
            if not (names := _unquoted(text)):
                raise
            quoted = " and ".join(f"`{name}`" for name in names)
            raise ValueError(
                f"{error} If the table has a column {names[0]!r}, put its name in backquotes: "
                f"{quoted}."
            ) from None

    def _parse(self) -> None:
        self._plain, self.special = take_special(self.text)
        try:
            self._read(self.legacy)
        except ValueError as error:
            if self.special:
                raise
            try:
                self._read(legacy=True)
            except ValueError:
                raise error from None
            self.refusal = str(error)

    def _read(self, legacy: bool) -> None:
        factors: dict[str, Expression] = {}

        def named(text: str) -> str:
            return _STAND_IN.sub(lambda match: list(factors)[int(match[1])], text)

        try:
            outline = " ".join(_outline(self._plain, factors, legacy))
            operators = CheckedOperators(named, checking=not legacy)
            parsed = formulaic.Formula(outline, _parser=DefaultFormulaParser(operators))
        except RecursionError:
            raise ValueError(f"The formula is nested too deeply. {_USAGE}") from None
        except (FormulaicError, SyntaxError, StopIteration, TypeError, IndexError) as error:
            reason = named(str(error).partition("\n")[0])
            raise ValueError(
                f"Cannot read the formula {self.text!r}: {reason} {_USAGE} Arithmetic goes inside "
                "I(), as in I(x / 1000)."
            ) from None
        left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
        if not (
            isinstance(left, formulaic.SimpleFormula) and isinstance(right, formulaic.SimpleFormula)
        ):
            raise ValueError(
                f"The formula {self.text!r} needs a response and one set of terms. {_USAGE}"
            )
        responses = [factors.get(named(f.expr)) for term in left for f in term.factors]
        if len(responses) != 1 or not responses[0] or responses[0].columns != [responses[0].text]:
            raise ValueError(
                f"The left side of {self.text!r} must be one column. To model its square root or "
                "logarithm, pass transform='sqrt' or 'log'."
            )
        self.response = responses[0].text
        terms = [Term([_renamed(factor, named) for factor in term.factors]) for term in right]
        for main in filter(None, map(main_effect, self.special)):
            present = (variable_of(f.expr) for t in terms if t.degree == 1 for f in t.factors)
            if variable_of(main.text) not in present:
                factors[main.text] = main
                terms.append(Term([Factor(main.text, eval_method="lookup")]))
        self.terms = formulaic.SimpleFormula(terms, _ordering="none")
        used = (f.expr for term in terms for f in term.factors if f.eval_method.value == "lookup")
        self.expressions = {text: factors[text] for text in used}
        self.nested = operators.nested
        named_groups = [
            one for t in self.special if isinstance(t, Grouped) for one in t.labels if one.is_column
        ]
        self.labels = list(dict.fromkeys(one.text for one in named_groups))
        inputs = (one for term in self.special for one in term.expressions)
        self.inputs = {one.text: one for one in inputs if one not in named_groups}
        items = [*self.expressions.values(), *self.inputs.values()]
        self.split_columns = list(
            dict.fromkeys(name for item in items for name in item.split_columns)
        )
        self.covariates = list(dict.fromkeys(name for item in items for name in item.columns))
        self.dated = {name for item in items for name in item.dated}
        if self.response in (*self.covariates, *self.labels):
            raise ValueError(
                f"Column {self.response!r} is on both sides of {self.text!r}. Remove one."
            )


def _unquoted(text: str) -> list[str]:
    """Find what may be columns' names with spaces, apostrophes or decimals."""
    bare = re.sub(r"""`[^`]*`|(?<!\w)("[^"]*"|'[^']*')""", "+", text)
    names = [name for name in _ODD_NAME.findall(bare) if not {"for", "if"} & set(name.split())]
    return list(dict.fromkeys(names))


def _renamed(factor: Factor, named: Callable[[str], str]) -> Factor:
    if factor.eval_method.value == "literal":
        return factor
    return Factor(named(factor.expr), eval_method="lookup")


def _outline(text: str, factors: dict[str, Expression], legacy: bool) -> Iterator[str]:
    """Yield the signs and numbers, and a placeholder for each factor, which is put in `factors`."""
    at = 0
    while at < len(text):
        word = _WORD.match(text, at)
        if text[at].isspace():
            at += 1
        elif plain := _SIGN.match(text, at) or (word and _NUMBER.fullmatch(text, *word.span())):
            if plain[0] == "|":
                raise ValueError(
                    f"Cannot read the formula {text!r}: | is not allowed there. Give a group a "
                    "term of its own, in brackets, as in x + (1 | group)."
                )
            yield plain[0]
            at = plain.end()
        else:
            factor, at = _factor(text, at, legacy)
            known = factors.setdefault(factor.text, factor)
            if set(known.columns) != set(factor.columns):
                raise ValueError(f"Column {factor.text!r} has the name of a term. Rename it.")
            yield f"factor_{list(factors).index(factor.text)}"


def _factor(text: str, start: int, legacy: bool) -> tuple[Expression, int]:
    """Read a name, a call or code in braces, with any power of it. Return where it ends, too."""
    word, name = _WORD.match(text, start), None
    if quoted := _NAME.match(text, start):
        name, code, end = quoted[1], quoted[0], quoted.end()
    elif text[start] == "{":
        end = closing(text, start)
        code = f"({text[start + 1 : end - 1]})"
    elif word and text.startswith(("(", "["), word.end()):
        end = closing(text, word.end())
        code = text[start:end]
    elif word and word[0].strip("."):
        name, end = word[0], word.end()
        code = name if name.isidentifier() or ".dt." in name else f"`{name}`"
    else:
        raise ValueError(
            f"Cannot read the formula {text!r}: {text[start]!r} is not allowed at character "
            f"{start + 1}. Put a column's name in `backquotes`, and arithmetic inside I()."
        )
    if not legacy and (power := _POWER.match(text, end)):
        return Expression(f"I({code} ** {power[1]})", is_name=False), power.end()
    return Expression(name or code, is_name=name is not None, legacy=legacy), end
