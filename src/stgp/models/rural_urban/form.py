"""What the rural/urban model adds to its program: checks, the indicator, and a Gibbs sampler."""

import functools

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from stgp.data.checks import refuse_rows
from stgp.data.encoder import Encoder, Rows
from stgp.engine.form import ProgramForm
from stgp.engine.keys import Keys
from stgp.engine.kinds import is_noisy
from stgp.engine.prediction import Predictor
from stgp.engine.priors import around, positive_prior, sampled_priors
from stgp.engine.records import SITE
from stgp.engine.rows import places_of
from stgp.engine.runs import Draws, Values, one_draw
from stgp.engine.settings import Choices, Problem, Settings
from stgp.inference.progress import Progress
from stgp.models.rural_urban import blocks, indicator
from stgp.models.rural_urban.columns import Columns, by_site
from stgp.solvers.network.kriging import NewSites

_draw_indicator = eqx.filter_jit(indicator.draw_indicator)


class RuralUrbanForm(ProgramForm):
    """A `RuralUrban` joined to its readings."""

    def __init__(
        self, encoder: Encoder, settings: Settings, saved: Choices | None, columns: Columns
    ) -> None:
        self.columns = columns
        columns.check(encoder.table, noisy=True)
        if columns.weight is not None and not encoder.table[columns.weight].any():
            raise ValueError(
                f"Column {columns.weight!r} is 0 in all rows, so the readings say nothing of the "
                "urban field. Use weight=None."
            )
        super().__init__(encoder, settings, saved)
        self.indicator = None if columns.indicator is None else self._indicator_sites()

    def describe(self) -> str:
        weight = self.columns.weight
        fields = "One field" if weight is None else f"A background field and one times {weight}"
        return f"{fields}\n{super().describe()}"

    def problem(self, sampler: str, progress: Progress) -> Problem:
        if sampler == "gibbs":
            self.check()
            problem = Problem(blocks.build_gibbs(self, self.columns), None, self.dimensions())
        else:
            problem = super().problem(sampler, progress)
        return problem._replace(submodel=self.indicator and indicator.build_gibbs(self.indicator))

    def check_rows(self, table: pd.DataFrame, kind: str) -> Rows:
        table, unknown = self._with_indicator(table, 0.0)
        self.columns.check(table, noisy=is_noisy(kind, self.encoder.transform))
        rows = super().check_rows(table, kind)
        return rows._replace(columns={**(rows.columns or {}), "": unknown})

    def predictor(self, table: pd.DataFrame, draws: Draws, typical: Values, kind: str) -> Predictor:
        rural, unknown = self._with_indicator(table, 0.0)
        new, extra = self.new_rows(rural, kind), None
        if self.indicator is not None and unknown.any():
            (sites, site), name = new.places(SITE), self.columns.indicator
            if (partly := unknown & np.isin(site, site[~unknown])).any():
                problem = "is missing at a site whose class other rows give,"
                refuse_rows(table[name], partly, problem, "Give it in all a site's rows, or none.")
            change = (
                self.encoder.new_rows(self._with_indicator(table, 1.0)[0]).design - new.rows.design
            )
            weight = by_site(table[self.columns.weight], site, "An unknown indicator")
            targets = NewSites(self.indicator.coords, sites.coords)
            extra = functools.partial(_add_urban, (self.indicator, targets, weight), site, change)
        return self.predictor_at(new, draws, typical, kind, extra)

    def _with_indicator(self, table: pd.DataFrame, fill: float) -> tuple[pd.DataFrame, np.ndarray]:
        """Fill the indicator in where it is unknown, and say where that is."""
        if self.columns.indicator is None or not isinstance(table, pd.DataFrame):
            return table, np.zeros(0, bool)
        urban = self.columns.read_indicator(table)
        filled = table.assign(**{self.columns.indicator: np.nan_to_num(urban, nan=fill)})
        return filled, np.isnan(urban)

    def _indicator_sites(self) -> indicator.Sites:
        table = self.encoder.table
        columns = self.columns
        sites, site = places_of(self.points, SITE)
        columns.read_indicator(table)
        urban, weight = (
            by_site(table[name], site, "The indicator's model")
            for name in (columns.indicator, columns.weight)
        )
        slope = dist.Normal(0.0, 2 / np.sqrt(np.mean(weight**2)))
        defaults = dist.Normal(0.0, 2.0), slope, around(5 / float(self.setting.scales.extent))
        given = self.settings.priors
        priors = {k: given.get(k, v) for k, v in zip(indicator.PARAMETERS, defaults, strict=True)}
        positive_prior(name := indicator.PARAMETERS[-1], priors[name])
        fixed = {name: prior for name, prior in priors.items() if isinstance(prior, float)}
        return indicator.Sites(sites.coords, weight, 2 * urban - 1, sampled_priors(priors), fixed)


def _add_urban(
    given: tuple[indicator.Sites, NewSites, np.ndarray],
    site: np.ndarray,
    change: np.ndarray,
    draws: Draws,
    keys: Keys,
    linear: np.ndarray,
) -> None:
    """`change` (rows, p) is what being urban adds to the design, or 0 where that is known."""
    own = {name: draws[name] for name in (*indicator.PARAMETERS, indicator.FIELD) if name in draws}
    for number, key in enumerate(jax.random.split(keys.constant, len(linear))):
        urban = np.asarray(_draw_indicator(key, one_draw(own, number), *given))
        linear[number] += urban[site] * (change @ draws["coefficients"][number])
