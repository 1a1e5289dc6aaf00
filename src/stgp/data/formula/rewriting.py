"""Formulas that a model makes from the user's."""

from stgp.data.formula.brackets import split
from stgp.data.formula.special import Grouped, Smooth, read_special
from stgp.data.formula.terms import Formula


def quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def with_term(text: str, term: str) -> str:
    """Add a term, unless the formula has it."""
    longer = f"{text} + {term}"
    return text if set(Formula(longer).terms) == set(Formula(text).terms) else longer


def by_level(text: str, column: str) -> str:
    """Give each level of a column its own copy of each term, unless the formula uses the column."""
    formula, factor = Formula(text), f"C({quoted(column)})"
    if column in (*formula.covariates, *formula.labels):
        return text
    spellings = {
        name: quoted(name) if own.is_column else name for name, own in formula.expressions.items()
    }
    terms = [
        ":".join([factor, *(spellings[one.expr] for one in term.factors if one.expr in spellings)])
        for term in formula.terms
    ]
    (_, response), (_, right) = split(text, "~")
    for _, piece in split(right, "+-"):
        special, inside = read_special(piece), piece.strip()[:-1]
        if not special:
            continue
        if isinstance(special[0], Smooth) and special[0].by is None:
            terms.append(f"{inside}, by={factor})")
        elif isinstance(special[0], Grouped) and "/" not in split(inside[1:], "|")[-1][1]:
            terms.append(f"{inside}:{quoted(column)})")
        else:
            raise ValueError(
                f"The term {special[0].name} cannot be repeated for each value of {column!r}. "
                f"Write the formula out with that column, as in {factor} + {factor}:x + "
                f"{piece.strip()}. It is then taken as it stands."
            )
    return f"{response.strip()} ~ {' + '.join(['0', *terms])}"
