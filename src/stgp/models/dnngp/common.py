"""What the response form and the latent form of the DNNGP share."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from stgp.data.encoder import Encoder, Rows
from stgp.inference.mode import Laplace
from stgp.inference.progress import Progress
from stgp.inference.search import approximate
from stgp.inference.target import Target, make_target
from stgp.kernels import Kernel
from stgp.models.coefficients import coefficient_prior
from stgp.models.dnngp.prediction import Common, Predictor
from stgp.models.dnngp.program import Inputs, program
from stgp.models.kernel_model import KernelModel, TrainedKernelModel
from stgp.models.keys import Keys
from stgp.models.runs import Draws
from stgp.solvers.points import distinct_rows
from stgp.solvers.vecchia.plan import choose_sets, refuse_large_sets

PILOT_NEIGHBORS = 8


class TrainedDNNGP(TrainedKernelModel):
    """A DNNGP joined to its readings."""

    chunk_sites: int | None = 500

    def __init__(
        self,
        model: KernelModel,
        encoder: Encoder,
        choices: dict[str, Any],
        neighbors: int,
        neighbor_sets: str,
    ) -> None:
        super().__init__(model, encoder, choices)
        self.neighbors, self.neighbor_sets = neighbors, neighbor_sets

    def describe(self) -> str:
        sets = {"auto": "neighbours", "blocks": "neighbours, shared by blocks"}
        kind = sets.get(self.neighbor_sets, f"{self.neighbor_sets} neighbours")
        return f"{super().describe()}, {self.neighbors} {kind}"

    @property
    def given(self) -> Any:
        """What predictions are conditioned on: the readings, or a latent field's points."""
        return self.encoder.y

    def plan(self, new: Rows, draws: Mapping[str, Any], typical: Mapping[str, float]) -> Rows:
        if new.plan is not None:
            return new
        predictor = Predictor(self.rows, self.given, new, self.covariance, typical, draws)
        return new._replace(plan=predictor)

    def share(self, new: Rows, draws: Draws, typical: Mapping[str, float], keys: Keys) -> Common:
        return self.plan(new, draws, typical).plan.share(keys)

    def inputs(self, typical_y: np.ndarray, variance: float) -> Inputs:
        """Return the response form's data, still without a plan. The arguments scale priors."""
        rows = self.rows
        first, station = distinct_rows(rows.coords)
        stations = (rows.coords[first], station) if self.covariance.levels else (None, None)
        priors, step = self.covariance_priors(variance)
        prior = coefficient_prior(self.encoder, rows.design, typical_y, self.priors)
        return Inputs(
            self.encoder.y, rows.design, None, self.covariance, priors, step, prior, *stations
        )

    def fit_mode(
        self, inputs: Callable[[int, Kernel | None], Inputs], progress: Progress
    ) -> tuple[Target, Laplace]:
        """Find the response form's mode. ``inputs(neighbors, guide)`` gives data with a plan."""
        refuse_large_sets(len(self.rows.times), self.neighbors)
        if np.ptp(self.rows.times) == 0 or self.neighbors >= len(self.rows.times) - 1:
            target, start = make_target(program, inputs(self.neighbors, None))
            return target, approximate(target, start, None, progress)
        # Which readings are nearest depends on the kernel: a quick fit estimates it.
        target, start = make_target(program, inputs(min(self.neighbors, PILOT_NEIGHBORS), None))
        start, root = approximate(target, start, None, progress, label="Pilot fit", tolerance=0.5)
        target = target.with_arguments(inputs(self.neighbors, self.note_guide(target, start)))
        return target, approximate(target, start, root, progress)

    def reading_sets(self, neighbors: int, guide: Kernel | None) -> tuple[np.ndarray, np.ndarray]:
        """Order the readings, and choose fixed sets for them. A pilot's are never the simple."""
        simple = self.neighbor_sets == "simple" and neighbors == self.neighbors
        return choose_sets(self.points, neighbors, guide, simple=simple)

    def note_guide(self, target: Target, position: np.ndarray) -> Kernel:
        """Record the parameters that choose the neighbours, and return their kernel."""
        values = target.values(position, self.covariance.free_parameters())
        self._choices["guide"] = {name: value.tolist() for name, value in values.items()}
        return self.covariance.bind(values).field

    def guide(self) -> Kernel | None:
        values = self._choices.get("guide")
        return None if values is None else self.covariance.bind(values).field

    def labels(self) -> tuple[dict[str, tuple[str, ...]], dict[str, Any]]:
        """Return the dimensions and coordinates of the station levels, if there are any."""
        if not self.covariance.levels:
            return {}, {}
        places = self.encoder.space.read(self.encoder.table)[distinct_rows(self.rows.coords)[0]]
        # One label per station: ArviZ 1 cannot summarise a dimension with further coordinates.
        labels = np.array([f"{x} {y}" for x, y in places])
        return {"station_level": ("station",)}, {"station": labels}
