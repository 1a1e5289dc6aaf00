"""The response form of the DNNGP, as a NumPyro program."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpyro
from numpyro.distributions import Distribution

from stgp.distributions import Vecchia, VecchiaRegression
from stgp.inference import COMPOSED
from stgp.kernels import Kernel
from stgp.kernels.base import split_by_time
from stgp.models.coefficients import Coefficients
from stgp.models.parameters import sample_parameters
from stgp.solvers import VecchiaPlan
from stgp.solvers.dense import covariance_root


class Parts(NamedTuple):
    """The kernel inside the Vecchia covariance, that of the station levels, and the nugget."""

    field: Any
    static: Any
    nugget: Any


class Covariance(eqx.Module):
    """The covariance, with None for the parameters that are estimated."""

    kernel: Kernel
    nugget: float | None
    levels: bool = eqx.field(static=True)  # Whether time-constant terms become station levels.

    def free_parameters(self) -> list[str]:
        values = {**self.kernel.parameters(), "nugget": self.nugget}
        return [name for name, value in values.items() if value is None]

    def bind(self, values: Mapping[str, Any]) -> Parts:
        free = [name for name in self.free_parameters() if name != "nugget"]
        kernel = self.kernel.with_parameters({name: values[name] for name in free})
        field, static = split_by_time(kernel) if self.levels else (kernel, None)
        return Parts(field, static, values.get("nugget", self.nugget))


class Inputs(NamedTuple):
    """The program's data."""

    y: Any  # (n,), or None to simulate it.
    design: Any  # (n, p)
    plan: VecchiaPlan
    covariance: Covariance
    priors: dict[str, Distribution]
    step: Any  # The usual lag between readings.
    coefficients: Coefficients
    sites: Any  # (stations, dimension), if there are levels.
    station: Any  # (n,), likewise.


def program(inputs: Inputs) -> None:
    """``y = X beta + level[station] + w + noise``: (5.1) of Datta et al. (2016).

    The levels are the kernel's time-constant terms at the stations. They and beta are integrated
    out exactly, and ``w + noise`` has the nearest-neighbour density (3.2).
    """
    values = sample_parameters(inputs.covariance.kernel, inputs.priors, inputs.step)
    field, static, nugget = inputs.covariance.bind(values)
    root = None if static is None else covariance_root(static, inputs.sites)
    center = inputs.coefficients.sample_center()

    errors = Vecchia(field, inputs.plan, nugget=nugget, loc=inputs.design @ center)
    design = inputs.design @ inputs.coefficients.root
    readings = VecchiaRegression(errors, design, station=inputs.station, root=root)
    y = numpyro.sample("_y", readings, obs=inputs.y)

    effects: Any = numpyro.sample("_effects", readings.posterior(y), infer=COMPOSED)
    inputs.coefficients.record(center, effects[: design.shape[1]])
    if root is not None:
        numpyro.deterministic("station_level", root @ effects[design.shape[1] :])
