"""What each of a cube model's own parts adds to the variance of the readings."""

import numpy as np

from stgp.engine.parts import NOISE, SD, VARIANCE, Part
from stgp.engine.runs import Draws
from stgp.models.cube.program import EFFECTS, Cubes


def cube_parts(cubes: Cubes, interval: np.ndarray, draws: Draws) -> list[Part]:
    """The effects' variances are those of their values at the readings, which each cube has."""
    counts, contrasts = np.asarray(cubes.counts), cubes.contrasts
    at_cubes = zip(EFFECTS, (cubes.region, interval, (interval, cubes.region)), strict=True)
    variances = {
        name: [np.cov(each[at], fweights=counts, ddof=0) for each in draws[name]]
        for name, at in at_cubes
        if name == "regional" or len(draws["temporal"][0]) > 1  # With one interval, they are 0.
    }
    # The field's variance, added up over a cube's readings, if its local variance is 1.
    gains = np.bincount(contrasts.group, contrasts.gains.sum(axis=0), len(counts))
    variances["local"] = [own @ gains / counts.sum() for own in draws["cube_local_variance"]]
    variances[NOISE] = [own @ counts / counts.sum() for own in draws["cube_nugget"]]
    return [Part(k, {SD: np.sqrt(v), VARIANCE: np.array(v)}) for k, v in variances.items()]
