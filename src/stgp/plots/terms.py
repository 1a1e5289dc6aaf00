"""A fit's terms, each by itself."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from stgp.data.formula.special import Grouped, Offset, Smooth, main_effect
from stgp.data.term_values import group_labels, has_linear_term, smooth_inputs
from stgp.data.times import wall_clock
from stgp.plots.layout import BLUE, COLORS, date_axis, panels
from stgp.plots.places import frame
from stgp.results import Fit, scores
from stgp.results.prediction import rows_of
from stgp.workflow.effects import Described, design_of, find_term, terms_of, usual_rows
from stgp.workflow.trained import Trained, trained_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DRAWS, _MAX_LABELS, _MAX_RUG = 400, 30, 1000
_FAR = 0.12  # A surface is left blank this far from any reading, as a share of the ranges.


def effects(fit: Fit, terms: Sequence[str] | None = None, *, level: float = 0.95) -> Figure:
    """Plot each of a fit's terms by itself, on the transformed scale.

    The values are those of `Fit.effect`. A smooth or a linear term is a curve with a band, over a
    rug of the training values, and a linear term is centred. A smooth of two covariates is a
    coloured surface. Factors and groups are points with intervals. A varying slope or a process is
    a map, a time series, or both.

    Parameters
    ----------
    fit : Fit
        The fit whose terms are plotted.
    terms : str or sequence of str, optional
        The terms, named as for `Fit.effect`. The default is the terms of the formula and the
        smooths and groups of the noise, except offsets, interactions and slopes that another panel
        includes.
    level : float, default 0.95
        The probability of the bands and intervals, between 0 and 1.

    Returns
    -------
    matplotlib.figure.Figure
        One or more panels for each term.

    Raises
    ------
    TypeError
        If `fit` is not a fit.
    ValueError
        If a term is unknown or is an interaction of several columns, if there is no term to plot,
        if `level` is not between 0 and 1, or if there would be over 48 panels.
    """
    trained = trained_of(fit)
    scores.check_level(level)
    if terms is None:
        chosen = [term for term in terms_of(trained).values() if _is_usual(trained, term)]
    else:
        chosen = [
            find_term(trained, name) for name in ([terms] if isinstance(terms, str) else terms)
        ]
    if not chosen:
        raise ValueError(
            f"The formula has no term to draw. Name some of {list(terms_of(trained))}."
        )
    drawings = [draw for term in chosen for draw in _Drawing(fit, term, level).panels()]
    figure, axes = panels(len(drawings), columns=2 if len(drawings) == 4 else 3, size=(4.1, 3.1))
    for axis, draw in zip(axes, drawings, strict=True):
        draw(axis)
    return figure


def _is_usual(trained: Trained, term: Described) -> bool:
    if term.coefficients is None:
        return term.special is not None and not isinstance(term.special, Offset)
    slopes = map(main_effect, trained.encoder.design.formula.special)
    is_shown = term.name in {one.text for one in slopes if one} and _is_number(trained, term)
    return len(term.columns or ()) == 1 and not is_shown


def _is_number(trained: Trained, term: Described) -> bool:
    return all(trained.encoder.table[name].dtype.kind == "f" for name in term.columns or ())


class _Drawing:
    def __init__(self, fit: Fit, term: Described, level: float) -> None:
        self._trained, self._term, self._level = trained_of(fit), term, level
        self._name = "process" if term.name == "_process" else term.name
        table = usual_rows(self._trained, term)
        if term.coefficients is not None and len(table) > _MAX_RUG:
            table = table.iloc[np.linspace(0, len(table) - 1, _MAX_RUG).astype(int)]
        effect = fit.effect(self._name, table, draws=_DRAWS, progress=False)
        self._table = rows_of(effect).table.reset_index(drop=True)
        self._draws = effect.draws.to_numpy()
        is_noise = term.special is not None and term.special.name != term.name
        self._design = design_of(self._trained, term.special)
        has_slope = getattr(term.special, "slope", None) is not None
        has_slope |= (
            isinstance(term.special, Smooth) and term.special.by is not None and not self._by()
        )
        self._label = "Log ratio of nuggets" if is_noise else "Slope" if has_slope else "Effect"
        if isinstance(smooth := term.special, Smooth) and smooth.period is None:
            is_held = has_linear_term(self._design, smooth, self._trained.encoder.table).any()
            self._label += ", less another term's line" * bool(is_held)

    def panels(self) -> Sequence[Callable[[Axes], None]]:
        term, axes = self._term, self._trained.axes
        columns = list(self._table) if term.columns is None else term.columns
        if isinstance(term.special, Smooth):
            if len(term.special.of) == 1:
                return [self._curves]
            return [functools.partial(self._surface, *curve) for curve in self._split()]
        if isinstance(term.special, Grouped):
            return [self._groups]
        if term.coefficients is not None or isinstance(term.special, Offset):
            if len(columns) > 1:
                raise ValueError(f"The term {self._name} reads several columns. Use fit.effect.")
            return [self._ordinary]
        found = [self._map] * (axes.coords[0] in columns) + [self._series] * (axes.time in columns)
        return found or [self._groups]

    def _by(self) -> list[str]:
        term = self._term.special
        assert isinstance(term, Smooth)
        return [
            name for name in self._term.columns or () if all(name not in e.columns for e in term.of)
        ]

    def _split(self) -> list[tuple[str, np.ndarray]]:
        """Return the label and the rows of each of a smooth's curves."""
        term = self._term.special
        assert isinstance(term, Smooth)
        if term.by is None or not self._by():
            return [("", np.arange(len(self._table)))]
        levels = self._design.value(term.by, self._table).astype(str)
        return [(str(label), rows) for label, rows in levels.groupby(levels).indices.items()]

    def _inputs(self, table: pd.DataFrame) -> np.ndarray:
        term = self._term.special
        assert isinstance(term, Smooth)
        return smooth_inputs(self._design, term, table, [])[0]

    def _curves(self, axis: Axes) -> None:
        term, training = self._term.special, self._trained.encoder.table
        assert isinstance(term, Smooth)
        x, seen, name = (
            self._inputs(self._table)[:, 0],
            self._inputs(training)[:, 0],
            term.of[0].text,
        )
        if name in training and training[name].dtype.kind not in "iuf":
            x, seen = (wall_clock(table[name]).to_numpy() for table in (self._table, training))
            date_axis(axis)
        for number, (label, rows) in enumerate(curves := self._split()):
            self._band(axis, x[rows], self._draws[:, rows], COLORS[number % len(COLORS)], label)
        if len(curves) > 1:
            axis.legend(frameon=False, fontsize="small")
        _rug(axis, seen)
        self._title(axis, name)

    def _surface(self, label: str, rows: np.ndarray, axis: Axes) -> None:
        term = self._term.special
        assert isinstance(term, Smooth)
        x, seen = self._inputs(self._table)[rows], self._inputs(self._trained.encoder.table)
        unit, mean = np.ptp(seen, axis=0), self._draws[:, rows].mean(axis=0)
        near = KDTree(seen / unit).query(x / unit)[0] < _FAR
        cells = (
            pd.Series(np.where(near, mean, np.nan), list(x.T[::-1]))
            .groupby(level=[0, 1])
            .mean()
            .unstack()
        )
        most = np.abs(mean[near]).max()
        shown = axis.pcolormesh(
            cells.columns, cells.index, cells.to_numpy(), cmap="RdBu_r", vmin=-most, vmax=most
        )
        axis.plot(
            *_thinned(np.unique(seen, axis=0)).T, ".", color="black", alpha=0.3, markersize=1.5
        )
        axis.figure.colorbar(shown, ax=axis, label=self._label)
        axis.set(xlabel=term.of[0].text, ylabel=term.of[1].text)
        axis.set_title(f"{self._name} {label}".strip(), fontsize="medium")

    def _ordinary(self, axis: Axes) -> None:
        name, training = str(self._table.columns[0]), self._trained.encoder.table
        x, seen = self._table[name], training[name]
        factor = self._design.formula.expressions.get(self._name)
        if factor is not None and (factor.is_factor or factor.split_columns or factor.dated):
            with contextlib.suppress(ValueError):  # A spline has no one value.
                x, seen = (self._design.value(factor, table) for table in (self._table, training))
        if x.dtype.kind not in "iufM":
            first = ~x.duplicated().to_numpy()
            self._intervals(axis, x[first], self._draws[:, first], ranked=False)
            return
        self._band(axis, x.to_numpy(), self._draws - self._draws.mean(axis=1, keepdims=True), BLUE)
        _rug(axis, seen.to_numpy())
        self._title(axis, str(x.name))

    def _groups(self, axis: Axes) -> None:
        term = self._term.special
        labels = self._table.iloc[:, 0]
        if isinstance(term, Grouped):
            labels = group_labels(self._design, term, self._table)
        first = ~labels.duplicated().to_numpy()
        self._intervals(axis, labels[first], self._draws[:, first], ranked=True)

    def _intervals(self, axis: Axes, labels: pd.Series, draws: np.ndarray, *, ranked: bool) -> None:
        order = np.argsort(draws.mean(axis=0)) if ranked else np.arange(len(labels))
        (lower, upper), at = scores.interval(draws[:, order], self._level), np.arange(len(order))
        is_few = len(order) <= _MAX_LABELS
        axis.axhline(0, color="0.6", linewidth=0.8)
        axis.vlines(at, lower, upper, color=BLUE, alpha=1 if is_few else 0.4, linewidth=1)
        axis.plot(at, draws.mean(axis=0)[order], "o", color=BLUE, markersize=4 if is_few else 1.5)
        if is_few:
            names = labels.astype(str).to_numpy()[order]
            is_long = len(names) * (1 + max(map(len, names))) > 36
            axis.set_xticks(
                at, names, rotation=90 * is_long, fontsize="x-small" if is_long else None
            )
            axis.set_xlim(-0.6, len(order) - 0.4)
        self._title(axis, "" if is_few else "Groups, by rank")

    def _averaged(self, keys: list[pd.Series]) -> tuple[pd.Index, np.ndarray]:
        means = pd.DataFrame(self._draws.T).groupby(keys).mean()
        return means.index, means.to_numpy().T

    def _map(self, axis: Axes) -> None:
        placement = self._trained.axes
        places, draws = self._averaged([self._table[name] for name in placement.coords])
        (x, y), mean = places.to_frame().to_numpy().T, draws.mean(axis=0)
        size = np.clip(6000 / len(x), 1, 60)
        dots = axis.scatter(x, y, size, mean, edgecolors="black", linewidths=0.4 * (len(x) < 500))
        is_mean = len(places) < len(self._table)
        axis.figure.colorbar(dots, ax=axis, label=self._label + ", mean over time" * is_mean)
        frame(axis, placement, y)
        axis.set_title(self._name, fontsize="medium")

    def _series(self, axis: Axes) -> None:
        name = str(self._trained.axes.time)
        times, draws = self._averaged([wall_clock(self._table[name])])
        if times.dtype.kind == "M":
            date_axis(axis)
        self._band(axis, times.to_numpy(), draws, BLUE)
        self._title(axis, name)
        axis.set_ylabel(self._label + ", mean over places" * (len(times) < len(self._table)))

    def _band(
        self, axis: Axes, x: np.ndarray, draws: np.ndarray, color: str, label: str = ""
    ) -> None:
        x, first = np.unique(x, return_index=True)
        band = scores.interval(draws[:, first], self._level)
        axis.fill_between(x, *band, color=color, alpha=0.22, linewidth=0)
        axis.plot(x, draws[:, first].mean(axis=0), color=color, label=label, linewidth=1.3)

    def _title(self, axis: Axes, xlabel: str) -> None:
        axis.set(xlabel=xlabel, ylabel=self._label)
        axis.set_title(self._name, fontsize="medium")


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[:: 1 + len(values) // _MAX_RUG]


def _rug(axis: Axes, values: np.ndarray) -> None:
    marks = _thinned(np.unique(values))
    (rug,) = axis.plot(marks, np.full(len(marks), 0.015), "|", transform=axis.get_xaxis_transform())
    rug.set(color="black", alpha=0.35, markersize=7, markeredgewidth=0.6)
