"""The operators between terms, with errors for uses that were probably meant as arithmetic."""

from collections.abc import Callable, Collection

from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Operator, Term

Terms = Collection[Term]


class CheckedOperators(DefaultOperatorResolver):
    """formulaic's operators. `named` puts the factors' own names into a message."""

    def __init__(self, named: Callable[[str], str], *, checking: bool) -> None:
        super().__init__()
        self._named, self._checking = named, checking
        self.nested: list[tuple[str, str]] = []

    @property
    def operators(self) -> list[Operator]:
        plain = super().operators
        signs = {"-", "*", ":", "/", "**", "^"} if self._checking else ()
        return [self._checked(one) if one.symbol in signs else one for one in plain]

    def _checked(self, operator: Operator) -> Operator:
        def to_terms(*sides: Terms) -> Terms:
            result = operator.to_terms(*sides)
            self._check(operator.symbol, sides[0] if len(sides) > 1 else (), sides[-1], result)
            return result

        return Operator(
            operator.symbol,
            arity=operator.arity,
            precedence=operator.precedence,
            associativity=operator.associativity,
            fixity=operator.fixity,
            to_terms=to_terms,
        )

    def _check(self, sign: str, left: Terms, right: Terms, result: Terms) -> None:
        first, second = (self._named(" + ".join(map(str, side))) for side in (left, right))
        single = len(left) == len(right) == 1
        if sign == "-" and any(term not in left and term != "1" for term in right):
            raise ValueError(
                f"In a formula, - takes a term out, but {second} is not among those before it. "
                "Write a difference as I(a - b)."
            )
        if sign in ("**", "^") and (set(result) == set(left) or not result):
            raise ValueError(
                f"In a formula, a power of a sum adds interactions, and ({first}){sign}{second} "
                "adds none. Write a power of values inside I(), as in I((x - 20)**2)."
            )
        if sign in ("*", ":", "/") and single and _factors(left) & _factors(right):
            raise ValueError(
                f"In a formula, {first}{sign}{second} counts the repeated factor once. Write a "
                "square as I(x**2)."
            )
        if sign == "/" and single:
            self.nested.append((first, second))


def _factors(terms: Terms) -> set[str]:
    return {f.expr for term in terms for f in term.factors if f.eval_method.value != "literal"}
