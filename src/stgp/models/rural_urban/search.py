"""Choose fixed decays by validation: section 5.1 of Sahu, Gelfand and Holland (2006)."""

import itertools
from collections.abc import Mapping, Sequence

import jax
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from stgp.data.checks import require_columns
from stgp.data.transforms import transform_response
from stgp.engine.coefficients import all_coefficients
from stgp.engine.conditioning import kriging_mean
from stgp.engine.gaussian import posterior_of
from stgp.inference.mode import locate_mode
from stgp.inference.progress import Progress
from stgp.models.rural_urban.form import RuralUrbanForm
from stgp.solvers import NetworkPlan
from stgp.solvers.network.kriging import Targets

_DRAWS = 1000  # Of the coefficients, with the same random numbers for every combination.


def search(
    form: RuralUrbanForm,
    validation: pd.DataFrame,
    grid: Mapping[str, Sequence[float]],
    progress: Progress,
) -> pd.DataFrame:
    """Score every combination. `form` has the grid's decays fixed, at any values."""
    encoder, name = form.encoder, form.columns.indicator
    if added := [one for one in encoder.additions() if one not in ("noise=", "error=")]:
        raise ValueError(f"search_decays cannot take {added[0]}. Let fit estimate the decays.")
    if form.structure.arrays:
        raise ValueError("search_decays takes only plain columns in noise=.")
    require_columns(validation, [encoder.response])
    y = transform_response(validation[encoder.response], encoder.transform)
    if np.isnan(y).all():
        raise ValueError(f"Column {encoder.response!r} is missing in all the validation rows.")
    validation, y = validation[~np.isnan(y)], y[~np.isnan(y)]
    if name is not None and np.isnan(form.columns.read_indicator(validation)).any():
        raise ValueError(f"Give column {name!r} in all the validation rows.")
    form.check()
    form.check_rows(validation, "latent")
    new, inputs = form.new_rows(validation, "latent"), form.planned()
    assert isinstance(inputs.plan, NetworkPlan)
    targets = Targets(inputs.plan, new.points)
    keys = jax.random.split(jax.random.key(0), (1, _DRAWS))
    (target, position), root, rows = posterior_of(inputs), None, []
    combinations = list(itertools.product(*grid.values()))
    with (
        threadpool_limits(form.blas_threads, "blas"),
        progress.bar("Searching", total=len(combinations), unit="fits") as bar,
    ):
        for combination in combinations:
            decays = dict(zip(grid, combination, strict=True))
            # As arrays, the decays are traced, so one compiled program serves the whole grid.
            priors = inputs.setting.priors | jax.tree.map(np.array, decays)
            own = inputs._replace(setting=inputs.setting._replace(priors=priors))
            target = target.with_arguments(own)
            position, root = locate_mode(target, position, root, tolerance=0.05)
            found = target.compose(position, keys)[1]
            values = {name: np.array(found[name][0, 0]) for name in form.parameters}
            free = found["coefficients"].mean(axis=1)
            coefficients = all_coefficients(encoder.design.names, form.settings.priors, free)[0]
            means = kriging_mean(own, new.table, targets, values | {"coefficients": coefficients})
            rows.append(decays | values | {"vmse": np.mean((y - np.asarray(means)) ** 2)})
            bar.update()
    return pd.DataFrame(rows).astype(float).sort_values("vmse", ignore_index=True)
