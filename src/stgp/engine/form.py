"""A program as the workflow sees it: a posterior, its predictions, and its training readings."""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
import pandas as pd

from stgp._warnings import warn
from stgp.data.checks import describe_rows, refuse_rows, require_columns
from stgp.data.encoder import Rows
from stgp.data.term_values import term_numbers
from stgp.engine import defaults, reporting
from stgp.engine.checks import check_coincident, check_copies
from stgp.engine.choice import BANDED, INDEPENDENT, NETWORK, STATE_SPACE, VECCHIA
from stgp.engine.coefficients import HELD, hold_coefficients
from stgp.engine.conditioning import Exact, Kriged, OnNetwork, ProcessDraws, is_exactly_dense
from stgp.engine.families import Family, Fitted
from stgp.engine.gaussian import program, sample_program
from stgp.engine.keys import Keys
from stgp.engine.kinds import READINGS, is_noisy
from stgp.engine.leaving_out import LeavingOut
from stgp.engine.mistakes import explain_failure
from stgp.engine.neighbors import guide, neighbor_sets
from stgp.engine.new_rows import NewRows
from stgp.engine.parts import Part, parts_of
from stgp.engine.planning import Planned
from stgp.engine.prediction import Extra, Predictor, ProgramPredictor
from stgp.engine.readings import Inputs
from stgp.engine.rows import Grouping
from stgp.engine.runs import Draws, Tick, Values, one_draw
from stgp.engine.search import find_posterior
from stgp.engine.settings import Labels, Problem
from stgp.engine.stored import Stored
from stgp.engine.tracing import sites_in
from stgp.inference.progress import Progress
from stgp.inference.simulation import draw_priors, simulate
from stgp.solvers.native import library

_SETS = {"auto": "neighbours", "pointwise": "neighbours", "blocks": "neighbours in Vecchia blocks"}
_MOST_BY_HMC = 1000  # Parameters. Its tuning takes the cube of their number.
_FEW_INTERCEPTS = 1000  # Factorising more intercepts than this repays BLAS's threads.


class ProgramForm(Planned):
    """All that the workflow needs of a model that is a program. A model may override its parts."""

    thinned: tuple[str, ...] = ()

    @property
    def parameters(self) -> list[str]:
        return self.structure.parameters

    @property
    def spreads(self) -> bool:
        """Whether each chain gets a core of its own, since one evaluation has no use for more."""
        is_native = self.solver == STATE_SPACE and library.in_use()
        return is_native or self.solver == BANDED or self.settings.daily or self.grouping.joins_rows

    @property
    def blas_threads(self) -> int | None:
        """The limit on BLAS's threads, if any. Idle ones spin, and take cores from the solver."""
        has_many = self.structure.choice.intercepts and self.network.sites > _FEW_INTERCEPTS
        has_many |= any(len(labels) > _FEW_INTERCEPTS for labels in self.labels.values())
        is_native = self.solver == VECCHIA and library.in_use() and not has_many
        return 1 if is_native or self.solver in NETWORK or self.spreads else None

    def describe(self) -> str:
        if (found := self.findings) is None:
            return self._describe_solver()
        by_station = found.ratios is None or defaults.LEARNED in self.table.derived
        return f"{defaults.describe(found, by_station=by_station)}\n{self._describe_solver()}"

    def _describe_solver(self) -> str:
        network, count = self.network, self.structure.processes
        if self.structure.support is not None:
            return f"Solver: none, for readings that are independent given the {self._sampled()}"
        places = f"{network.sites:,} places" + f" and {network.times:,} times" * (network.times > 1)
        if self.solver == INDEPENDENT:
            return "Solver: none, as no process is left once the effects are integrated out"
        name, sets = self.solver.replace("_", " "), neighbor_sets(self)
        name = name.title() if self.solver in (VECCHIA, "kronecker") else name
        if self.solver == VECCHIA:
            name += f" with {self.neighbors} {_SETS.get(sets, f'{sets} neighbours')}"
        joined = f"; the rows make {len(self.grouping.first):,} readings" * network.joins_rows
        return f"Solver: {name}, for {count} process{'es' * (count > 1)} at {places}{joined}"

    def _sampled(self) -> str:
        return "sampled fields" if self.structure.latent else "parameters"

    # The posterior.

    def check(self) -> None:
        """Refuse readings that the model cannot have made."""
        encoder, support, priors = self.encoder, self.structure.support, self.settings.priors
        if support is not None:
            problem = f"lies outside the likelihood's support, {support},"
            remedy = "Correct those readings, the transform, or the distribution."
            outside = ~np.asarray(support(encoder.y))
            refuse_rows(encoder.table[encoder.response], outside, problem, remedy)
        elif not self.structure.processes or self.grouping.joins_rows:
            return
        elif "nugget" in self.parameters or encoder.pollutants is not None:
            check_copies(encoder, self.rows)
        elif priors.get("nugget") == 0:
            changes = bool(self.structure.changing)
            check_coincident(encoder, self.points.coords, changes * self.points.times)

    def problem(self, sampler: str, progress: Progress) -> Problem:
        self.check()
        adaptive = self.adaptive_plan()  # It needs no pilot, and may be refused.
        with explain_failure(self):
            target, laplace, modes = find_posterior(self, sampler, progress)
        if adaptive is not None:  # It starts from the mode under fixed sets, where gradients apply.
            target = target.with_arguments(target.arguments[0]._replace(plan=adaptive))
        target = dataclasses.replace(target, spread=self.spreads)
        doubt = functools.partial(reporting.describe_second_mode, self, modes) if modes else None
        # The noise's effects are many, and nearly normal.
        has_effects = bool(self.setting.program.formulas.noise_terms)
        hamiltonian = self.is_mixture or self.settings.hamiltonian or target.conditional
        hamiltonian |= has_effects and len(laplace.position) <= _MOST_BY_HMC
        return Problem(target, laplace, self.dimensions(), hamiltonian, doubt=doubt)

    def dimensions(self) -> Labels:
        return reporting.labels(self)

    def summaries(self, posterior: Draws) -> tuple[list[str], np.ndarray]:
        return reporting.summaries(self, posterior)

    def definition(self) -> tuple[Callable[..., None], object]:
        """Return the NumPyro program and its argument, without any search for a mode."""
        return program, self.planned()

    def simulate(
        self, count: int, key: jax.Array, given: Draws, tick: Tick
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        function, inputs = self.definition()
        given = {name: array for name, array in given.items() if name not in self.structure.fields}
        if "coefficients" in given:
            held = {HELD + name: given[name] for name in self.structure.effects if name in given}
            inputs, given = (
                hold_coefficients(inputs),
                {**given, **held, HELD: given["coefficients"]},
            )
        sites = simulate(function, inputs, count, key, given, tick)
        return sites, sites.pop("_y")

    # Predictions.

    @property
    def chunk_rows(self) -> int:
        return 2000 if is_exactly_dense(self) else 100_000

    @property
    def chunk_places(self) -> int | None:
        is_exact = self.solver in NETWORK or is_exactly_dense(self)
        return 500 if self.structure.latent or (self.structure.processes and not is_exact) else None

    def check_rows(self, table: pd.DataFrame, kind: str) -> Rows:
        rows = self._with_terms(table, self._read_for(table, kind))
        if rows.errors is None and is_noisy(kind, self.encoder.transform):
            absent = [name for name in self.encoder.noise.columns if name not in table]
            warn(
                f"Under a transform, the mean reading depends on the noise. The table has no "
                f"column {absent[0]!r}, so a typical noise is taken. Add it, or use kind='latent'."
            )
        reading = self.settings.reading
        if reading in table and self.encoder.response in table and kind == "response":
            shared = (table[reading].notna() & table[reading].duplicated(keep=False)).to_numpy()
            if shared.any():
                warn(
                    f"Column {reading!r} joins {describe_rows(table.index, shared)} into readings, "
                    "but each row is predicted by itself. Score such readings with cross_validate."
                )
        return rows

    def _read_for(self, table: pd.DataFrame, kind: str) -> Rows:
        noisy = is_noisy(kind, self.encoder.transform)
        return self.read(table, noisy=noisy, needs_noise=kind != "mean")

    def _with_terms(self, table: pd.DataFrame, rows: Rows) -> Rows:
        """Check the groups and the formula's special terms, and add their numbers to the rows."""
        found, formula = dict(rows.columns or {}), self.encoder.design.formula
        if formula.special:
            found |= term_numbers(self.encoder.design, self.encoder.with_means(table)[0])
        new = NewRows(self, table, rows)
        new.warn_of_new_labels()
        return rows._replace(columns=found | new.groups)

    def new_rows(self, table: pd.DataFrame, kind: str) -> NewRows:
        rows, grouping = self._read_for(table, kind), None
        if kind == READINGS and self.settings.reading is not None:
            require_columns(table, [self.settings.reading])
            grouping = Grouping.of(table[self.settings.reading])
        return NewRows(self, table, rows, grouping)

    def predictor(self, table: pd.DataFrame, draws: Draws, typical: Values, kind: str) -> Predictor:
        return self.predictor_at(self.new_rows(table, kind), draws, typical, kind)

    def predictor_at(
        self, new: NewRows, draws: Draws, typical: Values, kind: str, extra: Extra | None = None
    ) -> ProgramPredictor:
        values = self.typical_values(draws, typical)
        processes, stored = self.processes(new, draws, values), Stored(self, new, draws, values)
        return ProgramPredictor(
            self, new, processes, stored, "response" if kind == READINGS else kind, extra
        )

    def typical_values(self, draws: Draws, medians: Values) -> Values:
        """Return the medians, or for a mixture, whose labels can switch, the pilot's mode."""
        pilot = cast(Values, self.choices.get("guide", {})) if self.is_mixture else {}
        values = {**one_draw({k: draws[k] for k in self.sites}, 0), **medians, **pilot}
        return {name: np.asarray(value, float) for name, value in values.items()}

    def processes(self, new: NewRows, draws: Draws, typical: Values) -> ProcessDraws | None:
        if not self.structure.processes:
            return None
        if self.solver in NETWORK:
            return OnNetwork.of_readings(self, new)
        if is_exactly_dense(self):
            return Exact(self, new)
        return Kriged.of_readings(self, new, guide(self, typical), draws)

    # The training readings.

    @property
    def family(self) -> Family | None:
        return Family("gaussian", 0.0, 1.0) if self.structure.support is None else None

    def fitted(self, draws: Draws, typical: Values, key: jax.Array, tick: Tick) -> Fitted:
        predictor = self.predictor_at(NewRows.of_training(self), draws, typical, "latent")
        return predictor.fitted(draws, Keys.split(key), tick)

    @functools.cached_property
    def leaving_out(self) -> LeavingOut | None:
        return LeavingOut(self) if self.structure.support is None else None

    def covariance_parameters(self) -> list[str]:
        others = {*sites_in(self.dependence.mean), *self.structure.effects}
        if self.structure.support is not None:  # The fields' kernels are all that is not the mean.
            return [k for k in self.parameters if k in self.dependence.effects and k not in others]
        return [name for name in self.parameters if name not in others]

    # Effects, descriptions and checks.

    @property
    def mean_form(self) -> "ProgramForm":
        return self

    def parts(self, draws: Draws) -> list[Part]:
        return parts_of(self, draws)

    def prior_draws(self) -> Draws:
        inputs = self.inputs._replace(latent=self.latent())
        return draw_priors(sample_program, inputs, tuple(self.structure.parameters))

    def as_normal(self, values: Values) -> tuple[Inputs | None, bool]:
        return self.planned(values), True
