"""One term of a fit by itself: which it is, at which rows, and its draws there."""

import contextlib
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from stgp._warnings import warn
from stgp.data.checks import require_columns
from stgp.data.design import Design
from stgp.data.extrapolation import ExtrapolationWarning, describe_covariates
from stgp.data.formula.expression import means_column
from stgp.data.formula.special import (
    SPACE,
    TIME,
    Grouped,
    Smooth,
    Special,
    Varying,
    main_effect,
    naming,
    read_special,
    variable_of,
)
from stgp.data.noise import PREFIX
from stgp.data.term_values import multiplier
from stgp.engine.keys import Keys
from stgp.engine.named import draw_named, outline
from stgp.engine.runs import Draws
from stgp.engine.terms import Process, Term
from stgp.inference.progress import Progress
from stgp.results.rows import with_labels
from stgp.workflow.joined import Joined

_GRID = {1: 100, 2: 40}  # Steps along each covariate of a smooth, by their number.


class Described(NamedTuple):
    """A term, and the columns that its value depends on. Those of a program's own are unknown."""

    name: str
    columns: list[str] | None
    special: Special | None = None
    coefficients: slice | None = None  # Those of an ordinary term.


def terms_of(joined: Joined) -> dict[str, Described]:
    """List the formula's terms, then those of the noise and the program."""
    encoder, found = joined.encoder, {}
    for name, (own, columns) in encoder.design.terms().items():
        if columns:
            found[name] = Described(name, columns, coefficients=own)
    noise = encoder.noise.formula.special if encoder.noise.formula else []
    for prefix, terms in (("", encoder.design.formula.special), (PREFIX, noise)):
        for term in terms:
            found[prefix + term.name] = Described(prefix + term.name, _columns(joined, term), term)
    outcome = outline(joined.form.mean_form)
    for name, own_term in outcome.named.items():
        part = own_term.parts[name] if isinstance(own_term, Term) else None
        kernel = part.kernel if isinstance(part, Process) else outcome.fields.get(name)
        if name in found:
            continue
        if kernel is not None and not encoder.weighting:
            over = TIME if kernel.constant_in_space else SPACE if kernel.constant_in_time else ""
            found[name] = Described(name, _axes(joined, over))
        else:
            label = outcome.labels.get(name)
            found[name] = Described(name, [label] if isinstance(label, str) else None)
    return {"process" if name == "_process" else name: term for name, term in found.items()}


def find_term(joined: Joined, text: str) -> Described:
    """Find a term by its name, or by its spelling in the formula."""
    if not isinstance(text, str):
        raise TypeError(f"term must be text, like 's(wind)', not a {type(text).__name__}.")
    terms, spellings = terms_of(joined), [text]
    with contextlib.suppress(ValueError):
        prefix = PREFIX * text.startswith(PREFIX)
        special = read_special(text.removeprefix(prefix))
        spellings += (
            [own + special[0].name for own in (prefix, PREFIX)] if len(special) == 1 else []
        )
    squeezed = {name.replace(" ", ""): term for name, term in terms.items()}
    for spelling in spellings:
        if (found := terms.get(spelling) or squeezed.get(spelling.replace(" ", ""))) is not None:
            return found
    raise ValueError(f"This fit has no term {text!r}. It has {list(terms)}.")


def effect(
    joined: Joined,
    text: str,
    new: pd.DataFrame | None,
    posterior: Draws,
    chosen: np.ndarray,
    key: jax.Array,
    progress: Progress,
) -> tuple[np.ndarray, pd.DataFrame, str]:
    """Return the draws (draws, rows), their table, and the term's name."""
    term, form, encoder = find_term(joined, text), joined.form.mean_form, joined.encoder
    new = usual_rows(joined, term) if new is None else new
    with naming(term.name):
        require_columns(new, term.columns or [])
    table = new if term.columns is None else _completed(joined, new, term)
    kind = "response" if term.name.startswith(PREFIX) and term.special else "latent"
    form.check_rows(table, "latent")
    for note in describe_covariates(encoder, table):
        warn(note, ExtrapolationWarning)
    table, notes = encoder.at_stations(table)
    for note in notes if term.columns is None or {*encoder.coords} & {*term.columns} else ():
        warn(note)
    (draws, typical), rows = joined.select(posterior, chosen), form.new_rows(table, kind)
    coefficients = draws["coefficients"]
    if (own := term.coefficients) is not None:
        return coefficients[:, own] @ rows.rows.design[:, own].T, new, term.name
    keys = Keys.for_rows(key, encoder, rows.rows)
    with progress.bar("Drawing the term", total=len(chosen)) as bar:
        values = draw_named(form, term.name, rows, draws, typical, keys, bar.update)
    values += (coefficients @ _mean_slopes(joined, term))[:, None]
    return values, new, text if term.name == "_process" else term.name


def usual_rows(joined: Joined, term: Described) -> pd.DataFrame:
    """Return a grid over a smooth's covariates, or else the distinct values that were fitted."""
    table = joined.encoder.table
    if term.columns is None:
        return table.drop(columns=joined.response)
    means = list(dict.fromkeys(map(means_column, _split_columns(joined, term))))
    smooth = term.special if isinstance(term.special, Smooth) else None
    if smooth is not None and not any(one.split_columns for one in smooth.expressions):
        distinct = _grid(joined, smooth, term.columns)
    else:
        distinct = table[term.columns + means].drop_duplicates().sort_values(term.columns)
    is_several = distinct.shape[1] > 1
    index = pd.MultiIndex.from_frame(distinct) if is_several else pd.Index(distinct.iloc[:, 0])
    return with_labels(distinct, index)


def _grid(joined: Joined, term: Smooth, columns: list[str]) -> pd.DataFrame:
    """Take even steps along its numbers, for each distinct value that any other columns give it."""
    table = joined.encoder.table
    read = {name for one in term.of for name in one.columns}
    steps = [name for name in columns if name in read and table[name].dtype.kind == "f"]
    if len(steps) not in _GRID:
        steps = []
    found = table[[name for name in columns if name not in steps]]
    if found.shape[1]:
        rest = [one for one in term.expressions if {*one.columns} <= {*found}]
        design = design_of(joined, term)
        values = pd.concat([design.value(one, table) for one in rest] or [found], axis=1)
        found = found[~values.duplicated().to_numpy()].sort_values(list(found))
    else:
        found = pd.DataFrame(index=[0])
    for name in steps:
        along = np.linspace(
            table[name].min(), table[name].max(), _GRID[max(len(steps), len(term.of))]
        )
        found = found.merge(pd.DataFrame({name: along}), how="cross")
    return found


def design_of(joined: Joined, term: Special | None) -> Design:
    """Return the design of the formula that holds the term: the mean's or the noise's."""
    noise = joined.encoder.noise_design
    is_noise = noise is not None and any(term is own for own in noise.design.formula.special)
    return noise.design if noise is not None and is_noise else joined.encoder.design


def _axes(joined: Joined, over: str) -> list[str]:
    coords, time = joined.axes.coords, joined.axes.time
    return [*(coords if over != TIME else ()), *([time] if time and over != SPACE else [])]


def _columns(joined: Joined, term: Special) -> list[str]:
    if isinstance(term, Varying):
        return _axes(joined, term.over)
    expressions = term.labels if isinstance(term, Grouped) else term.expressions
    if isinstance(term, Smooth) and _has_slope(joined, term):
        expressions = term.of
    return list(dict.fromkeys(name for one in expressions for name in one.columns))


def _has_slope(joined: Joined, term: Special) -> bool:
    return multiplier(design_of(joined, term), term, joined.encoder.table[:1]) is not None


def _mean_slopes(joined: Joined, term: Described) -> np.ndarray:
    """Return what each coefficient adds to the mean about which a slope varies."""
    design, special = joined.encoder.design, term.special
    found, main = np.zeros(len(design.names)), special and main_effect(special)
    if term.name in joined.slopes:
        found[design.terms()[joined.slopes[term.name]][0]] = 1.0
    if special is None or not main or term.name.startswith(PREFIX):
        return found
    if (x := multiplier(design, special, joined.encoder.table)) is not None:
        centered = x - x.mean() if np.ptp(x) else x
        for name, (own, _) in design.terms().items():
            if variable_of(name) == variable_of(main.text):  # It may be scaled, or a factor.
                found[own] = centered @ design.matrix[:, own] / (centered @ centered)
    return found


def _split_columns(joined: Joined, term: Described) -> list[str]:
    """List the columns of which the term itself takes `between` or `within`."""
    factors = joined.encoder.design.formula.expressions
    own = (
        term.special.expressions
        if term.special
        else [v for k, v in factors.items() if k in term.name]
    )
    return [name for one in own for name in one.split_columns if name in (term.columns or ())]


def _completed(joined: Joined, new: pd.DataFrame, term: Described) -> pd.DataFrame:
    """Fill the columns that the term does not read with the first training row's values."""
    encoder = joined.encoder
    first = encoder.table.iloc[np.zeros(len(new), int)].set_axis(new.index)
    columns, split = term.columns or [], _split_columns(joined, term)
    placing = _axes(joined, "") if split else []
    if absent := [name for name in split if means_column(name) not in new and {*placing} - {*new}]:
        raise ValueError(
            f"The term needs each row's place and time, or a column {means_column(absent[0])!r}."
        )
    given = [name for name in (*columns, *placing, *map(means_column, split)) if name in new]
    unused = [encoder.response, *map(means_column, split)]
    return first.drop(columns=unused).assign(**{name: new[name].array for name in given})
