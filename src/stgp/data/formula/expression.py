"""One factor of a formula, such as ``np.log(x)``, checked to be only arithmetic on columns."""

import ast
import copy
import io
import re
import tokenize

CONTRASTS = frozenset(
    "Treatment Sum Helmert Diff Poly "  # noqa: SIM905
    "contr.treatment contr.sum contr.helmert contr.diff contr.poly".split()
)
# These learn something from the training table, such as a mean or knots.
LEARNING = frozenset({"bs", "cc", "cr", "cs", "center", "scale", "standardize", "poly"})
ELEMENTWISE = frozenset(
    "log log2 log10 exp exp2 exp10 np.abs np.sqrt np.square np.power np.exp np.log "  # noqa: SIM905
    "np.log1p np.log2 np.log10 np.sin np.cos np.tan np.tanh np.arcsinh np.floor np.ceil np.sign "
    "np.minimum np.maximum np.clip np.where np.radians np.deg2rad".split()
)
_FUNCTIONS = CONTRASTS | LEARNING | ELEMENTWISE | {"C", "I"}
_PARTS = ("between", "within")

DATE_PARTS = {name: name for name in ("year", "quarter", "month", "day", "hour", "minute")}
DATE_PARTS |= dict.fromkeys(["dayofyear", "day_of_year"], "day_of_year")
DATE_PARTS |= dict.fromkeys(["dayofweek", "day_of_week", "weekday"], "day_of_week")

_PLAIN = (ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple)
_PUNCTUATION = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor)
_STRING_OR_NAME = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]+)`""")
_ALIAS = "_quoted_"


class Expression:
    """A checked factor. With `legacy`, ``^`` is always Python's exclusive or.

    Attributes
    ----------
    text
        Its name in the design, which is Python's own spelling of it.
    tree
        Its syntax tree, in which each `ast.Name` that is no function is a column.
    columns
        The columns that it reads.
    dated
        Those of which it takes a part, as in ``date.dt.month``.
    split_columns
        Those in ``between(x)`` or ``within(x)``, for which the table gains a column of means.
    """

    def __init__(self, text: str, *, is_name: bool, legacy: bool = False) -> None:
        self.text = text
        self.columns: list[str] = []
        self.dated: list[str] = []
        self.split_columns: list[str] = []
        self.is_column = is_name
        self._quoted: dict[str, str] = {}
        self.tree: ast.expr = ast.Name(text)
        if is_name and ".dt." in text:
            raise ValueError(f"Write the term {text} as C({text}) for a factor, or as I({text}).")
        if is_name:
            self.columns.append(text)
            return
        source = _STRING_OR_NAME.sub(self._alias, text).strip()
        self.tree = self._parse(source)
        self._check(self.tree)
        self.text = self._spelling()
        if not legacy and not all(map(_is_logical, self._carets())):
            self._read_carets_as_powers(source)
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Name):
                node.id = self._quoted.get(node.id, node.id)

    @property
    def is_factor(self) -> bool:
        """Whether it is written ``C(...)``."""
        return isinstance(self.tree, ast.Call) and ast.unparse(self.tree.func) == "C"

    def _alias(self, match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        alias = f"{_ALIAS}{len(self._quoted)}"
        self._quoted[alias] = match[2]
        return f" {alias} "

    def _parse(self, source: str) -> ast.expr:
        try:
            tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, MemoryError):
            tree = None
        names = [n.id for n in ast.walk(tree) if isinstance(n, ast.Name)] if tree else []
        if tree is None or sorted(n for n in names if n.startswith(_ALIAS)) != sorted(self._quoted):
            raise ValueError(
                f"The formula's term {self.text!r} is not allowed: it is no expression in Python's "
                "syntax. Put a column's name in `backquotes` if it has spaces or signs."
            )
        return tree

    def _spelling(self) -> str:
        tree, quoted = copy.deepcopy(self.tree), set(self._quoted.values())
        for node in ast.walk(tree):
            if (
                isinstance(node, ast.Name)
                and (name := self._quoted.get(node.id, node.id)) in quoted
            ):
                node.id = f"`{name}`"
        return ast.unparse(tree)

    def _carets(self) -> list[ast.expr]:
        nodes = ast.walk(self.tree)
        return [n for n in nodes if isinstance(n, ast.BinOp) and isinstance(n.op, ast.BitXor)]

    def _read_carets_as_powers(self, source: str) -> None:
        """Read ^ as a power, as R does. That needs a new parse, since ** binds more tightly."""
        if any(map(_is_logical, self._carets())):
            raise ValueError(
                f"The term {self.text!r} uses ^ both for a power and between conditions. Write the "
                "power as **."
            )
        tokens = tokenize.generate_tokens(io.StringIO(source).readline)
        pairs = [
            (t.type, "**" if t.exact_type == tokenize.CIRCUMFLEX else t.string) for t in tokens
        ]
        self.tree, self.columns, self.dated = self._parse(tokenize.untokenize(pairs)), [], []
        self._check(self.tree)

    def _check(self, node: ast.AST) -> None:
        match node:
            case ast.Name(id=name) if not name.startswith("__"):
                self.columns.append(self._quoted.get(name, name))
            case ast.Attribute() if ast.unparse(node) in CONTRASTS | {"np.pi"}:
                pass
            case ast.Attribute(value=ast.Attribute(value=ast.Name() as name, attr="dt")) if (
                node.attr in DATE_PARTS
            ):
                self._check(name)
                self.dated.append(self.columns[-1])
            case ast.Call(func=ast.Name(id=function)) if function in _PARTS:
                if node.keywords or [type(argument) for argument in node.args] != [ast.Name]:
                    raise ValueError(f"In the term {self.text!r}, {function} takes one column.")
                self._check(node.args[0])
                self.split_columns.append(self.columns[-1])
            case ast.Call(func=ast.Name(id="s" | "vary" | "offset" as function)):
                raise ValueError(
                    f"In the term {self.text!r}, {function}() is not allowed. It has to be a term "
                    "by itself, joined to the others by +. A smooth takes by= for an interaction."
                )
            case ast.Call() if ast.unparse(node.func) in _FUNCTIONS:
                for child in (*node.args, *node.keywords):
                    self._check(child)
            case ast.keyword(arg=str(name)) if not name.startswith("_"):
                self._check(node.value)
            case _ if isinstance(node, _PLAIN + _PUNCTUATION):
                for part in ast.iter_child_nodes(node):
                    self._check(part)
            case _:
                raise ValueError(
                    f"The formula's term {self.text!r} uses {ast.unparse(node)!r}, which is not "
                    "allowed. Put a column's name in `backquotes` if it has dots. Compute other "
                    "terms as columns of the table, or use arithmetic, the date parts "
                    f"{', '.join(sorted({*DATE_PARTS.values()}))}, and these: "
                    f"{', '.join(sorted({*_FUNCTIONS, *_PARTS}))}."
                )


def means_column(name: str) -> str:
    """Name the column that holds each place's mean of another."""
    return f"between({name})"


def _is_logical(node: ast.expr) -> bool:
    """Whether it is a condition, or conditions that are joined."""
    match node:
        case ast.BinOp(left=left, op=op, right=right) if isinstance(op, _LOGICAL):
            return _is_logical(left) and _is_logical(right)
        case ast.UnaryOp(op=ast.Invert(), operand=operand):
            return _is_logical(operand)
    return isinstance(node, ast.Compare)
