"""The covariate mixture, joined to its readings."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
from threadpoolctl import threadpool_limits

from stgp.data.encoder import Encoder, Rows
from stgp.inference.mode import MAX_DENSE
from stgp.inference.progress import Progress
from stgp.inference.search import RIVAL_DISTANCE, approximate, find_modes
from stgp.inference.target import Target, make_target
from stgp.kernels import Kernel
from stgp.models.checks import check_coincident
from stgp.models.dnngp.response import ResponseDNNGP
from stgp.models.kernel_model import TrainedKernelModel
from stgp.models.keys import Keys
from stgp.models.leaving_out import Gaussian, Hidden
from stgp.models.mixture.program import (
    COMPONENT,
    RATIOS,
    SCALARS,
    SLOPES,
    ExactReadings,
    Inputs,
    MixtureCovariance,
    program,
)
from stgp.models.priors import SLOPE_SD, sampled_priors
from stgp.models.runs import Values
from stgp.models.rural_urban import program as exact
from stgp.models.rural_urban.prediction import NewRows, draw_all
from stgp.models.trained import Problem, Tick
from stgp.solvers import network_plan
from stgp.solvers.network.kriging import Targets
from stgp.solvers.network.state_space import refuse_large
from stgp.solvers.points import Points, distinct_rows
from stgp.solvers.vecchia.plan import lay_out

_STARTS = 4
_PILOT_NEIGHBORS = 6
_EFFECTS = ("coefficients", "station_level")
# With this many readings for each coefficient and station, holding those hardly slows the chains.
_READINGS_PER_EFFECT = 100


class TrainedMixture(ResponseDNNGP):
    """The Vecchia form: a DNNGP whose kernel is a mixture, reported without its labels."""

    covariance: MixtureCovariance

    def __init__(
        self, model: Any, encoder: Encoder, choices: dict[str, Any], neighbors: int, sets: str
    ) -> None:
        super().__init__(model, encoder, choices, neighbors, sets)
        kernel, count = choices["kernel"], choices["components"]
        fixed = {k: v for k, v in self.priors.items() if isinstance(v, float)}
        kernel = kernel.with_parameters(
            {k: v for k, v in fixed.items() if k in kernel.parameters()}
        )
        names = tuple(encoder.require_weighting().names)
        self.covariance = MixtureCovariance(kernel, fixed.get("nugget"), True, count, names)
        self.parameters = [name for name in SCALARS if name not in fixed]
        self._modes: list[tuple[dict[str, Any], float]] = []

    def describe(self) -> str:
        count, names = self.covariance.components, ", ".join(self.covariance.covariates)
        fields = f"{count} components, weighted by {names}" if count > 1 else "One component"
        return f"{super(TrainedKernelModel, self).describe()}\n{fields}; {self._solver()}"

    def prepare(self, progress: Progress) -> Problem:
        return self.prepare_for("auto", progress)

    def prepare_for(self, sampler: str, progress: Progress) -> Problem:
        check_coincident(self.covariance, self.encoder, self.rows)
        common = self.inputs(self.encoder.y, self.encoder.residual_variance)
        pilot = common._replace(plan=self._fixed_plan(min(self.neighbors, _PILOT_NEIGHBORS), None))
        inputs = self._around(pilot)
        target, start = make_target(program, inputs)
        if len(start) > MAX_DENSE:
            raise ValueError(
                f"The model has {len(start)} parameters to sample, and at most {MAX_DENSE} are "
                "possible. Use fewer components, or fewer covariates in covariance=."
            )
        conditional = self._alternates(sampler) and not common.coefficients.sampled

        def held(position: np.ndarray) -> Callable[[Target], Target]:
            """Hold the effects at a draw from the pilot, where the sampler will alternate."""
            effects = target.values(position, _EFFECTS) if conditional else None
            return lambda other: other if effects is None else other.given(effects)

        starts = self._starts(target, start)
        modes = find_modes(held(start)(target), starts, progress, label="Pilot fit", tolerance=0.1)
        sites = [*self.parameters, *self._label_free()]
        self._modes = [(target.values(mode.position, sites), mass) for mode, mass in modes]
        start, root = modes[0][0]
        readings = self._readings(common, self.note_guide(target, start))
        final = target.with_arguments(inputs._replace(readings=readings))
        laplace = approximate(held(start)(final), start, root, progress)
        return Problem(dataclasses.replace(final, conditional=conditional), laplace, *self.labels())

    def report(self, posterior: Mapping[str, np.ndarray]) -> tuple[list[str], np.ndarray]:
        names, draws = super().report(posterior)
        coords, columns = self.labels()[1], [draws]
        for site, (axis, kept) in self._label_free().items():
            names += [f"{site}[{label}]" for label in coords[axis][kept]]
            columns.append(posterior[site][..., kept])
        return names, np.concatenate(columns, axis=-1)

    def doubt(self, draws: Mapping[str, np.ndarray]) -> str | None:
        names, found = self.report(draws)
        blank = {"coefficients": np.zeros(len(self.terms))}
        best, *rivals = (self.report(blank | values)[1] for values, _ in self._modes)
        spread = found.std(axis=(0, 1))
        for rival, (_, mass) in zip(rivals, self._modes[1:], strict=True):
            gaps = np.abs(rival - best) / np.where(spread > 1e-9 * np.abs(best), spread, np.inf)
            gaps *= (rival < found.min(axis=(0, 1))) | (rival > found.max(axis=(0, 1)))  # Unseen.
            if gaps[index := int(gaps.argmax())] > RIVAL_DISTANCE:
                return (
                    f"The posterior has a second mode, with about {mass:.0%} of the first one's "
                    f"mass, which the chains missed: {names[index]} is {rival[index]:.3g} there, "
                    f"not {best[index]:.3g}. It is no mere change of labels. Try fewer components."
                )
        return None

    def labels(self) -> tuple[dict[str, tuple[str, ...]], dict[str, Any]]:
        dims, coords = super().labels()
        count, names = self.covariance.components, self.covariance.covariates
        free = self.covariance.free_parameters()
        dims |= {name: ("component",) for name in COMPONENT if name in free}
        dims |= {"covariance": ("separation",)}
        distance, lag = self._choices["distance"], self._choices["lag"]
        coords["separation"] = np.array(["0, 0", f"{distance:g}, 0", f"0, {lag:g}"])
        coords["component"] = 1 + np.arange(count)
        if count > 1:
            dims |= {SLOPES: ("component", "weight_term"), **dict.fromkeys(RATIOS, ("covariate",))}
            coords |= {"weight_term": np.array(["Intercept", *names]), "covariate": np.array(names)}
        return dims, coords

    def plan(self, new: Rows, draws: Mapping[str, Any], typical: Mapping[str, float]) -> Rows:
        # Medians would mix up the labels, so the pilot's mode chooses the neighbours.
        return super().plan(new, draws, self._choices["guide"])

    def definition(self) -> tuple[Any, Any]:
        return program, self._around(super().definition()[1])

    def _around(self, readings: Any) -> Inputs:
        """Add the mixture's own priors and summaries to a DNNGP's inputs."""
        priors = dict(readings.priors)
        if self.covariance.components > 1:
            priors |= sampled_priors({SLOPES: self.priors.get(SLOPES, dist.Normal(0.0, SLOPE_SD))})
        lags = np.array(self._choices["distance"]), np.array(self._choices["lag"])
        return Inputs(readings, self.covariance, priors, *lags)

    def _alternates(self, sampler: str) -> bool:
        effects = len(self.terms) + len(distinct_rows(self.rows.coords)[0])
        large = len(self.rows.times) >= _READINGS_PER_EFFECT * effects
        return large and self.covariance.components > 1 and sampler in ("auto", "hmc")

    def _fixed_plan(self, neighbors: int, guide: Kernel | None) -> Any:
        if self.covariance.components > 1:
            return super()._fixed_plan(neighbors, guide)
        return lay_out(self.points, *self.reading_sets(neighbors, guide))  # Patterns can repeat.

    def _solver(self) -> str:
        return f"Vecchia approximation with {self.neighbors} neighbours"

    def _readings(self, common: Any, guide: Kernel) -> Any:
        return common._replace(plan=self._fixed_plan(self.neighbors, guide))

    def _label_free(self) -> dict[str, tuple[str, np.ndarray]]:
        """Return the sites that do not depend on labels: their axis, and the entries that vary."""
        variance, space, time = (name in self.covariance.free_parameters() for name in COMPONENT)
        sites = {"covariance": ("separation", np.array([False, space, time]) | variance)}
        if self.covariance.components > 1:
            everything = np.ones(len(self.covariance.covariates), bool)
            varying = zip(RATIOS, (variance, space, time), strict=True)
            sites |= {name: ("covariate", everything) for name, varies in varying if varies}
        return sites

    def _starts(self, target: Target, median: np.ndarray) -> list[np.ndarray]:
        """Spread the components' decays apart, in several orders."""
        count, rng = self.covariance.components, np.random.default_rng(0)
        if count == 1:
            return [median]
        ladder, starts = np.linspace(-1.0, 1.0, count), []
        orders = [ladder, -ladder, *(rng.permutation(ladder) for _ in range(_STARTS - 2))]
        for number, order in enumerate(orders):
            # Later starts are wider, and one field then barely changes with time.
            moves = {"space_decay": ladder, "time_decay": order if number < 2 else 2 * order - 1}
            parts, offset = [], 0
            for name, shape in target.layout:
                part = median[offset : (offset := offset + int(np.prod(shape)))]
                if name == "_contrasts":
                    part = rng.normal(0, 0.1, len(part))
                parts.append(part.mean() + moves.get(name, 0 * part) if name in COMPONENT else part)
            starts.append(np.concatenate(parts))
        return starts


class ExactMixture(TrainedMixture):
    """The exact form, on the state-space solver. The Vecchia form finds its start."""

    blas_threads = 1

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        plan, rows = network_plan(*self.points), self.rows
        refuse_large(plan, self.covariance.components + 1)
        arrays = self.encoder.y, rows.design, plan, rows.covariates, np.ones(len(rows.times))
        self.readings = ExactReadings(*arrays, self.covariance)

    def labels(self) -> tuple[dict[str, tuple[str, ...]], dict[str, Any]]:
        dims, coords = super().labels()
        del dims["station_level"], coords["station"]  # The trend is one more field.
        return dims, coords

    def plan(self, new: Rows, draws: Mapping[str, Any], typical: Mapping[str, float]) -> Rows:
        return new

    def draw_linear(
        self,
        new: Rows,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        keys: Keys,
        tick: Tick,
    ) -> np.ndarray:
        targets = Targets(self.readings.plan, Points(new.coords, new.times))
        rows = NewRows(targets, new.design, new.covariates, np.ones(len(new.times)), None)
        with threadpool_limits(self.blas_threads, "blas"):
            return draw_all(self.readings, rows, draws, keys, tick)

    def gaussian(self, typical: Values) -> Gaussian:
        return exact.as_gaussian(self.readings)

    def hiding(self, dropped: np.ndarray, typical: Values) -> Hidden | None:
        common = self.inputs(self.encoder.y, self.encoder.residual_variance)
        return exact.hide(self.readings, common.coefficients, dropped)

    def _alternates(self, sampler: str) -> bool:
        return False

    def _solver(self) -> str:
        return "exact"

    def _readings(self, common: Any, guide: Kernel) -> Any:
        return exact.Inputs(self.readings, {}, common.coefficients)
