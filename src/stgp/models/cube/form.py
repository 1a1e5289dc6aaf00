"""Markov cube kriging, joined to its readings."""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, cast

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from stgp._warnings import collected, warn
from stgp.data.checks import describe_rows
from stgp.data.encoder import Encoder, Rows
from stgp.engine.checks import check_copies
from stgp.engine.coefficients import all_coefficients, coefficient_prior
from stgp.engine.families import Family, Fitted
from stgp.engine.form import ProgramForm
from stgp.engine.keys import Keys, generator
from stgp.engine.kinds import with_normal_errors
from stgp.engine.new_rows import NewRows
from stgp.engine.parts import Part
from stgp.engine.prediction import ProgramPredictor
from stgp.engine.priors import Prior, around, positive_prior, refuse_unknown, sampled_priors
from stgp.engine.readings import Inputs
from stgp.engine.rows import Grouping
from stgp.engine.runs import Draws, Tick, Values
from stgp.engine.settings import Choices, Labels, Problem
from stgp.engine.stored import Common
from stgp.inference.gibbs import Gibbs
from stgp.inference.progress import Progress
from stgp.inference.simulation import simulate
from stgp.models.cube import terms
from stgp.models.cube.parts import cube_parts
from stgp.models.cube.pilot import summarize
from stgp.models.cube.prediction import Placed, Predictor
from stgp.models.cube.program import BETWEEN, SPREADS, WITHIN, Cubes, program
from stgp.models.cube.start import DIMS, build_gibbs
from stgp.models.cube.tessellation import Regions, Tessellation
from stgp.solvers.gmrf.local import Nodes, extend, rotate
from stgp.solvers.gmrf.structure import MAX_NODES
from stgp.solvers.gmrf.walks import plan_walks

_FLAT_READINGS = 5  # Fewer are often close together by chance.
_FLOOR = 1e-9  # The least variance of the error of a cube's mean, over that of the residuals.
_FEW_DRAWS = 100
_MAX_FACTOR_BYTES = 2e9  # For each chain that is running.


class Options(NamedTuple):
    """The model's own arguments."""

    regions: Regions
    interval: float
    pooling: bool
    flat: float


class CubeForm:
    """A `MarkovCube` joined to its readings. It meets `stgp.workflow.protocols.Form`."""

    thinned: tuple[str, ...] = tuple(DIMS)
    blas_threads = 1
    chunk_rows, chunk_places = 100_000, None
    family, leaving_out = Family("gaussian", 0.0, 1.0), None

    def __init__(
        self,
        encoder: Encoder,
        priors: Mapping[str, Prior],
        options: Options,
        saved: Choices | None = None,
    ) -> None:
        terms.refuse_unsupported(encoder, priors)
        regions, interval, pooling, flat = options
        self.encoder, self.priors, self.choices = encoder, priors, Choices()
        self.grouping = Grouping.single(len(encoder.y))
        self.tiles = tiles = Tessellation(encoder, encoder.coords, regions, interval)
        self.pooling, self.flat = pooling, flat
        space, time = tiles.regions > 1, tiles.intervals > 1
        between = zip(BETWEEN, (space, time, space and time), strict=True)
        self.names = [name for name, present in between if present]
        self.names += [*WITHIN, *SPREADS] if pooling else WITHIN
        self._saved = cast(Choices | None, (saved or {}).get("formula"))
        self.has_terms = bool(encoder.design.formula.special)
        known = self.names + (self.mean_form.structure.known if encoder.additions() else [])
        refuse_unknown(self.priors, encoder.design.names, known)
        self.fixed = {k: v for k in self.names if isinstance(v := self.priors.get(k), float)}
        shared = [name for name in self.names if pooling or name in BETWEEN]
        self.parameters = [name for name in shared if name not in self.fixed]
        self.training, self.y = self.place(encoder.table), encoder.y - encoder.offset
        if self.has_terms:
            self.parameters += self.mean_form.parameters
            self.choices["formula"] = self.mean_form.choices
            self.training = self.extended(self.training, NewRows.of_training(self.mean_form))
        self.occupied, self.group = np.unique(self.training.cube, return_inverse=True)

    @functools.cached_property
    def mean_form(self) -> ProgramForm:
        return terms.bind_formula(self.encoder, self.priors, self.names, self._saved)

    def extended(self, placed: Placed, new: NewRows) -> Placed:
        """Add the columns of smooths and groups to the design."""
        columns = terms.columns_at(self.mean_form, new)
        return placed._replace(design=np.hstack([placed.design, columns]))

    def describe(self) -> str:
        tiles, counts = self.tiles, np.bincount(self.group)
        return (
            f"{tiles.regions:,} regions by {tiles.intervals:,} interval"
            f"{'s' * (tiles.intervals > 1)}; "
            f"{len(counts):,} cubes have readings, {np.median(counts):,.0f} in the median"
        )

    def problem(self, sampler: str, progress: Progress) -> Problem:
        progress.say("Tessellating the cubes.")
        cubes = self.cubes()
        coords = {
            "region": np.arange(self.tiles.regions),
            "interval": self.tiles.interval_starts(),
            "cube": self.occupied,
        }
        constants = xr.Dataset(
            {
                "region_centre": (("region", "axis"), self.tiles.centres),
                "cube_region": ("cube", cubes.region),
                "cube_interval": ("cube", coords["interval"][self.occupied // self.tiles.regions]),
                "cube_readings": ("cube", cubes.counts),
            },
            {name: coords[name] for name in ("region", "cube")},
        )
        dims, labels, _ = self.mean_form.dimensions() if self.has_terms else Labels({}, {})
        own = Labels({**DIMS, **dims}, {**coords, **labels}, constants)
        return Problem(self.gibbs(cubes), None, own)

    @functools.cached_property
    def _spread(self) -> tuple[float, np.ndarray]:
        """The variance within the median cube, and whether each cube is flat."""
        y, group, variance = self.y, self.group, self.encoder.residual_variance
        counts = np.bincount(group)
        centred = y - (np.bincount(group, y) / counts)[group]
        spread = np.bincount(group, centred**2) / np.maximum(counts - 1, 1)
        varying = spread > _FLOOR * variance
        within = float(np.median(spread[varying])) if varying.any() else variance / 10
        return within, (counts >= _FLAT_READINGS) & (spread <= self.flat**2 * within)

    def cubes(self) -> Cubes:
        """Reduce the readings to each cube's mean and contrasts."""
        encoder, design, group = self.encoder, self.encoder.design.matrix, self.group
        coefficients = jax.device_get(coefficient_prior(encoder, design, self.y, self.priors))
        if sampled := [encoder.design.names[index] for index in coefficients.sampled]:
            raise ValueError(f"MarkovCube needs normal priors for {sampled}. Change them.")
        interval, region = np.divmod(self.occupied, self.tiles.regions)
        observed, row = np.unique(interval, return_inverse=True)
        nodes, counts = Nodes(group, self.training.coords), np.bincount(group)
        self._check_sizes(nodes, len(observed))
        if "nugget" not in self.fixed:
            check_copies(encoder, encoder.training_rows())

        centred = self.y - (np.bincount(group, self.y) / counts)[group]
        within, flat = self._spread
        priors = self._priors(within)

        columns = np.column_stack(
            [self.y - design @ coefficients.center, design @ coefficients.root]
        )
        scales = None
        if self.has_terms:
            scales, further = terms.scales_of(self.mean_form)
            columns = np.hstack([columns, self.training.design[:, design.shape[1] :] * scales.sd])
            priors |= further
        means = np.array([np.bincount(group, column) for column in columns.T]) / counts
        deviations = columns - means.T[group]
        deviations[flat[group], 1:] = 0.0  # Or readings that are stuck would pin the slopes at 0.
        deviations[flat[group], 0] = centred[flat[group]]
        # Parameters that the tessellation leaves without a role take any value.
        fixed = dict.fromkeys(BETWEEN, encoder.residual_variance) | dict.fromkeys(SPREADS, 0.0)
        fixed |= {name: prior for name, prior in priors.items() if isinstance(prior, float)}
        estimated, independent = sampled_priors(priors), {}
        for name, own_spread in zip(WITHIN, SPREADS, strict=True):
            if not self.pooling and name in estimated:  # The pilot takes it to be log-normal.
                independent[name] = estimated.pop(name)
                mean, fixed[own_spread], _ = summarize(independent[name], within)
                fixed[name] = math.exp(mean)
        return Cubes(
            walks=plan_walks(self.tiles.structure(), observed),
            row=row,
            region=region,
            counts=counts,
            means=means,
            contrasts=rotate(nodes, deviations),
            flat=flat,
            flat_location=np.log(np.array(max(self.flat, 0.01) ** 2 * within)),
            floor=_FLOOR * encoder.residual_variance * counts,
            coefficients=coefficients,
            priors=estimated,
            fixed={name: np.array(value) for name, value in fixed.items() if name not in estimated},
            independent=independent,
            scales=scales,
        )

    def gibbs(self, cubes: Cubes) -> Gibbs:
        return build_gibbs(cubes, self.encoder.design.matrix, self.encoder.residual_variance)

    def summaries(self, posterior: Draws) -> tuple[list[str], np.ndarray]:
        return [], np.zeros((*posterior["coefficients"].shape[:2], 0))

    def simulate(
        self, count: int, key: jax.Array, given: Draws, tick: Tick
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The program's readings are rotated, so they are drawn here from its other sites."""
        sites, rng = simulate(program, self.cubes(), count, key, given, tick), generator(key)
        nodes = Nodes(self.group, self.training.coords)
        local = np.zeros((len(nodes.group), count))
        extend(rng, nodes, local, np.zeros(len(local), bool), sites["cube_local_variance"].T)
        sums = sites["interaction"] + sites["regional"][:, None] + sites["temporal"][..., None]
        y = all_coefficients(self.encoder.design.names, self.priors, sites["coefficients"])
        y, design = (
            self._with_effects({**sites, "coefficients": y}),
            pd.DataFrame(self.training.design),
        )
        means = design.groupby(self.group).transform("mean")
        y = y @ np.where(self._spread[1][self.group, None], means, design).T
        y += sums.reshape(count, -1)[:, self.training.cube]
        noise = np.sqrt(sites["cube_nugget"][:, self.group]) * rng.standard_normal(y.shape)
        return sites, y + self.encoder.offset + local[nodes.node].T + noise

    def check_rows(self, table: pd.DataFrame, kind: str) -> Rows:
        return (
            self.mean_form.check_rows(table, kind)
            if self.has_terms
            else self.encoder.new_rows(table)
        )

    def place(self, table: pd.DataFrame) -> Placed:
        rows, tiles = self.encoder.new_rows(table), self.tiles
        interval = tiles.interval_of(table)
        if tiles.intervals == 1 and interval.any():
            raise ValueError(
                f"The fit saw one interval only, so it says nothing of the times in "
                f"{describe_rows(table.index, interval != 0)}. Fit a longer period."
            )
        return Placed(
            interval * tiles.regions + tiles.region_of(rows.coords), rows.coords, rows.design
        )

    def predictor(
        self, table: pd.DataFrame, draws: Draws, typical: Values, kind: str
    ) -> "_Drawing":
        if not self.has_terms:
            return _Drawing(self, self.place(table), kind)
        new = self.mean_form.new_rows(table, "latent")
        formula = self.mean_form.predictor_at(new, draws, {}, "latent")
        return _Drawing(self, self.extended(self.place(table), new), kind, formula)

    def _with_effects(self, draws: Draws) -> np.ndarray:
        return (
            terms.with_effects(self.mean_form, draws) if self.has_terms else draws["coefficients"]
        )

    def predict(
        self, new: Placed, draws: Draws, keys: Keys, tick: Tick
    ) -> tuple[np.ndarray, Iterator[np.ndarray]]:
        """Return the linear predictor (draws, rows), and each draw's noise variances."""
        fixed = dict.fromkeys(BETWEEN, 0.0) | self.fixed
        draws = {k: np.full(len(draws["coefficients"]), v) for k, v in fixed.items()} | dict(draws)
        draws["coefficients"] = self._with_effects(draws)
        stored = len({array.ctypes.data for array in draws["interaction"]})  # They are views.
        if stored < min(_FEW_DRAWS, len(draws["interaction"])):
            warn(
                f"The fit holds only {stored} draws of the cubes' effects, so intervals in empty "
                "cubes, and of averages, are rough. Fit shorter periods, or with more draws."
            )
        flat, rng = self.occupied[self._spread[1]], generator(keys.field)
        predictor = Predictor(self.training, self.y, flat, self.tiles, draws, rng)
        with threadpool_limits(1 if len(self.group) < 300 * len(self.occupied) else None, "blas"):
            return predictor.draw(new, tick)

    def fitted(self, draws: Draws, typical: Values, key: jax.Array, tick: Tick) -> Fitted:
        noise = np.array([each[self.group] for each in draws["cube_nugget"]])
        linear = self.predict(self.training, draws, Keys.split(key), tick)[0]
        return Fitted(linear + self.encoder.offset, {"nugget": noise})

    def parts(self, draws: Draws) -> list[Part]:
        own = cube_parts(self._cubes, self.occupied // self.tiles.regions, draws)
        return self.mean_form.parts(draws)[:-1] + own  # The formula's program has no real noise.

    @functools.cached_property
    def _cubes(self) -> Cubes:
        with collected():  # The fit gave its warnings.
            return self.cubes()

    def prior_draws(self) -> Draws:
        priors, key = sampled_priors(self._priors(self._spread[0])), jax.random.key(0)
        found = {
            k: np.asarray(priors[k].sample(key, (4000,))) for k in self.parameters if k in priors
        }
        return {**found, **(self.mean_form.prior_draws() if self.has_terms else {})}

    def as_normal(self, values: Values) -> tuple[Inputs | None, bool]:
        return None, False

    def covariance_parameters(self) -> list[str]:
        return self.parameters

    def _priors(self, within: float) -> dict[str, Prior]:
        defaults = dict.fromkeys(BETWEEN, around(self.encoder.residual_variance / 2))
        defaults |= dict.fromkeys(SPREADS, around(0.7, 0.75))
        for name, scale in zip(WITHIN, (within, within / 10), strict=True):
            defaults[name] = around(scale) if self.pooling else dist.InverseGamma(1.0, scale)
        priors = {k: positive_prior(k, self.priors.get(k, defaults[k])) for k in self.names}
        if zeros := [name for name in self.fixed if not self.fixed[name] and name not in SPREADS]:
            raise ValueError(f"{zeros[0]} must be positive. Fix it at a small value instead.")
        return priors

    def _check_sizes(self, nodes: Nodes, observed: int) -> None:
        sizes, regions = np.diff(nodes.starts), self.tiles.regions
        if sizes.max() > MAX_NODES:
            rows = describe_rows(self.encoder.table.index, self.group == sizes.argmax())
            raise ValueError(
                f"Columns {self.encoder.space.columns} put {rows} in one cube, which may hold "
                f"{MAX_NODES:,} places. Use more regions, or a shorter interval."
            )
        if np.mean(sizes > 1) < 0.05 and "local_variance" not in self.fixed:
            warn(
                "Hardly any cube has readings at two places, so the prior decides local_variance. "
                "Use fewer regions, or stgp.DNNGP for a network of stations."
            )
        if (needed := 16 * observed * regions**2) > _MAX_FACTOR_BYTES:
            raise ValueError(
                f"{regions:,} regions and {observed:,} intervals with data would need "
                f"{needed / 1e9:,.0f} GB for each chain. Use fewer regions, or a longer interval."
            )


class _Drawing(NamedTuple):
    form: CubeForm
    new: Placed
    kind: str
    formula: ProgramPredictor | None = None

    def share(self, keys: Keys) -> Common | None:
        return None if self.formula is None else self.formula.share(keys)

    def draw(self, draws: Draws, keys: Keys, tick: Tick, shared: Common | None) -> np.ndarray:
        linear, variances = self.form.predict(self.new, draws, keys, tick)
        if self.formula is not None:  # It adds offsets, new groups and extrapolated smooths.
            linear += self.formula.fitted(draws, keys, lambda count: None, shared).linear
            linear -= terms.with_effects(self.form.mean_form, draws) @ self.new.design.T
        transform = self.form.encoder.transform
        return with_normal_errors(linear, variances, self.kind, transform, keys.noise)
