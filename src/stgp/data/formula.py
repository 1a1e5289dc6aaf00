"""Parse a formula, and check that it is only arithmetic on columns.

formulaic evaluates terms as Python, and a saved fit carries its formula. So every formula has to
pass an allow-list before anything in it runs.
"""

import ast
import contextlib
import re
from typing import Any

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

_FUNCTIONS = frozenset(
    "C I bs cc cr cs center scale standardize poly log log2 log10 exp exp2 exp10 "  # noqa: SIM905
    "Treatment Sum Helmert Diff Poly contr.treatment contr.sum contr.helmert contr.diff contr.poly "
    "np.abs np.sqrt np.square np.power np.exp np.log np.log1p np.log2 np.log10 np.sin np.cos "
    "np.tan np.tanh np.arcsinh np.floor np.ceil np.sign np.minimum np.maximum np.clip np.where "
    "np.radians np.deg2rad np.pi".split()
)
_DATE_PARTS = frozenset(
    {"year", "quarter", "month", "day", "dayofyear", "dayofweek", "weekday", "hour", "minute"}
)
_PLAIN = (ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword)
_PUNCTUATION = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)


class Expression:
    """One factor of a formula, such as ``np.log(x)``, and the columns that it reads."""

    def __init__(self, text: str, *, is_name: bool) -> None:
        self.text = text
        self._quoted: dict[str, str] = {}
        self.columns: list[str] = []
        if is_name and ".dt." in text:
            raise ValueError(f"Write the term {text} as C({text}) for a factor, or as I({text}).")
        if is_name:
            self._tree: ast.expr = ast.Name("_name", ast.Load())
            self._quoted["_name"] = text
        else:
            self._tree = self._parse(text)
        self._check(self._tree)

    @property
    def is_factor(self) -> bool:
        """Whether it is written ``C(...)``."""
        return isinstance(self._tree, ast.Call) and ast.unparse(self._tree.func) == "C"

    def levels(self, table: pd.DataFrame) -> pd.Series:
        """Evaluate a categorical expression to the level of each row."""
        tree: Any = self._tree
        inner = ast.fix_missing_locations(ast.Expression(tree.args[0] if self.is_factor else tree))
        code = compile(inner, "formula", "eval")
        names = {**table, **{alias: table[name] for alias, name in self._quoted.items()}}
        return pd.Series(eval(code, {"__builtins__": {}, **TRANSFORMS}, names), table.index)

    def _parse(self, text: str) -> ast.expr:
        """Parse Python in which `quoted names` stand for columns."""
        with contextlib.suppress(SyntaxError):
            tree = ast.parse(re.sub(r"`([^`'\"\\]*)`", self._alias, text), mode="eval").body
            names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
            # A backquote inside a string or a comment could hide code from the check.
            if names >= set(self._quoted) and text.count("`") == 2 * len(self._quoted):
                return tree
        raise ValueError(
            f"The formula's term {text!r} is not allowed. Backquotes may only enclose a column's "
            "name, and inside a function that name cannot hold quotes: rename the column."
        )

    def _alias(self, match: re.Match[str]) -> str:
        alias = f"_quoted_{len(self._quoted)}"
        self._quoted[alias] = match[1]
        return alias

    def _check(self, node: ast.AST) -> None:
        match node:
            case ast.Name(id=name) if not name.startswith("__"):
                self.columns.append(self._quoted.get(name, name))
            case ast.Attribute() if ast.unparse(node) in _FUNCTIONS:
                pass
            case ast.Attribute(value=ast.Attribute(value=ast.Name() as name, attr="dt")) if (
                node.attr in _DATE_PARTS
            ):
                self._check(name)
            case ast.Call() if ast.unparse(node.func) in _FUNCTIONS:
                for child in (*node.args, *node.keywords):
                    self._check(child)
            case _ if isinstance(node, _PLAIN + _PUNCTUATION):
                for part in ast.iter_child_nodes(node):
                    self._check(part)
            case _:
                raise ValueError(
                    f"The formula's term {self.text!r} uses {ast.unparse(node)!r}, which is not "
                    "allowed. Put a column's name in `backquotes` if it has dots. Compute "
                    "other terms as columns of the table, or use arithmetic and these: "
                    f"{', '.join(sorted(_FUNCTIONS))}."
                )


class Formula:
    """A checked formula ``response ~ terms``."""

    def __init__(self, text: str) -> None:
        usage = "Write it like 'pm10 ~ altitude', or 'pm10 ~ 1' for a constant mean."
        try:
            parsed: Any = formulaic.Formula(text) if isinstance(text, str) else None
        except (FormulaicError, SyntaxError) as error:
            reason = str(error).splitlines()[0]
            raise ValueError(f"Cannot read the formula {text!r}: {reason} {usage}") from None
        sides = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
        if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
            raise ValueError(f"The formula {text!r} needs a response and one set of terms. {usage}")
        left = [factor for term in parsed.lhs for factor in term.factors]
        if len(left) != 1 or left[0].eval_method.value != "lookup":
            raise ValueError(
                f"The left side of {text!r} must be one column. To model its square root or "
                "logarithm, pass transform='sqrt' or 'log'."
            )
        self.text = text
        self.response: str = left[0].expr
        self.terms = parsed.rhs
        self.expressions = {
            factor.expr: Expression(factor.expr, is_name=factor.eval_method.value == "lookup")
            for term in parsed.rhs
            for factor in term.factors
            if factor.eval_method.value != "literal"
        }
        used = (column for item in self.expressions.values() for column in item.columns)
        self.covariates = list(dict.fromkeys(used))
        if self.response in self.covariates:
            raise ValueError(f"Column {self.response!r} is on both sides of {text!r}. Remove one.")
