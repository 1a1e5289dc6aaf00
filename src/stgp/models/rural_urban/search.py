"""Choose fixed decays by validation: section 5.1 of Sahu, Gelfand and Holland (2006)."""

import itertools
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from stgp.data.checks import require_columns
from stgp.data.transforms import transform_response
from stgp.inference.mode import locate_mode
from stgp.inference.progress import Progress
from stgp.inference.target import make_target
from stgp.models.coefficients import all_coefficients
from stgp.models.rural_urban.prediction import draw_rows
from stgp.models.rural_urban.program import program
from stgp.models.rural_urban.trained import TrainedRuralUrban

_DRAWS = 1000  # Of the coefficients, with the same random numbers for every combination.


def search(
    trained: TrainedRuralUrban,
    validation: pd.DataFrame,
    grid: Mapping[str, Sequence[float]],
    progress: Progress,
) -> pd.DataFrame:
    """Score every combination. `trained` has the grid's decays fixed, at any values."""
    require_columns(validation, [trained.response])
    y = transform_response(validation[trained.response], trained.model._transform)
    if np.isnan(y).all():
        raise ValueError(f"Column {trained.response!r} is missing in all the validation rows.")
    new, y = trained.new_rows(validation[~np.isnan(y)], noisy=False), y[~np.isnan(y)]
    if new.unknown is not None:
        raise ValueError(f"Give column {trained.columns.indicator!r} in all the validation rows.")
    inputs, keys = trained.inputs(), jax.random.split(jax.random.key(0), (1, _DRAWS))
    (target, position), root, rows = make_target(program, inputs), None, []
    combinations = list(itertools.product(*grid.values()))
    with (
        threadpool_limits(trained.blas_threads, "blas"),
        progress.bar("Searching", total=len(combinations), unit="fits") as bar,
    ):
        for combination in combinations:
            decays = dict(zip(grid, combination, strict=True))
            # As arrays, the decays are traced, so one compiled program serves the whole grid.
            kernel = trained.covariance.kernel.with_parameters(jax.tree.map(np.array, decays))
            covariance = eqx.tree_at(lambda c: c.kernel, trained.covariance, kernel)
            target = target.with_arguments(
                inputs._replace(readings=inputs.readings._replace(covariance=covariance))
            )
            position, root = locate_mode(target, position, root, tolerance=0.05)
            found = target.compose(position, keys)[1]
            values = {name: np.array(found[name][0, 0]) for name in trained.parameters}
            free = found["coefficients"].mean(axis=1)
            names = trained.encoder.design.names
            means = values | {"coefficients": all_coefficients(names, trained.priors, free)[0]}
            errors = y - np.asarray(draw_rows(target.arguments[0].readings, new, means, None))
            rows.append(decays | values | {"vmse": np.mean(errors**2)})
            bar.update()
    return pd.DataFrame(rows).astype(float).sort_values("vmse", ignore_index=True)
