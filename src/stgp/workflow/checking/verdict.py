"""Make all the checks of a fit."""

import jax
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from stgp.engine.parts import FIXED, VARIANCE
from stgp.engine.precision import Precision
from stgp.engine.records import COEFFICIENTS
from stgp.engine.runs import Draws, Values, most_central, one_draw, some_draws
from stgp.inference.progress import Progress
from stgp.results.check import FAILED, NOTE, SKIPPED, Check, Finding
from stgp.results.draws import whole_draws
from stgp.workflow.checking import sampler, spread, structure
from stgp.workflow.checking.residuals import Layout, Residuals
from stgp.workflow.describing import with_shares
from stgp.workflow.joined import Joined

_DRAWS = 200
_GROSS = 0.5  # An outlier with this share of the sum of squares turns other failures into notes.
_OF_OUTLIERS = ("outliers", "tails")


def check(joined: Joined, tree: xr.DataTree, key: jax.Array, progress: Progress) -> Check:
    form, (draws, typical) = joined.form, joined.select(*whole_draws(tree, _DRAWS))
    with progress.bar("Checking", total=3, unit="steps") as bar:
        found = [sampler.convergence(joined, tree)]
        parts = form.parts(draws)
        of_mean = {FIXED, *(term.name for term in joined.encoder.design.formula.special)}
        left = [part.quantities.get(VARIANCE, 0.0) for part in parts if part.name not in of_mean]
        found.append(sampler.priors(joined, tree, with_shares(parts)))
        bar.update()
        if form.family is None:
            text = "Only the program knows the readings' distribution. Use cross_validate."
            return Check([*found, Finding("residuals", SKIPPED, text)])
        central = most_central([draws[name] for name in form.parameters], _DRAWS)
        with threadpool_limits(form.blas_threads, "blas"):
            values = {**one_draw(draws, central), **_medians(joined, draws, typical)}
            inputs, is_exact = form.as_normal(values)
            precision = (
                None if inputs is None else Precision(inputs, form.mean_form.readable(values))
            )
            if precision is not None and is_exact:
                residuals = Residuals.held_out(precision, key)
            else:
                draw = some_draws(draws, np.array([central]))
                residuals = Residuals.given_field(joined, draw, typical, key)
            bar.update()
            found += _of_residuals(joined, residuals, precision, float(np.median(sum(left))))
        bar.update()
    return Check(found)


def _medians(joined: Joined, draws: Draws, typical: Values) -> Draws:
    """Take medians, which fit better than any one draw, unless labels may swap among components."""
    form = joined.form.mean_form
    if form.is_mixture or form.structure.latent or COEFFICIENTS in form.dependence.mean:
        return {}
    medians = {**{name: np.median(draws[name], axis=0) for name in form.sites}, **typical}
    return {name: np.asarray(value) for name, value in medians.items()}


def _of_residuals(
    joined: Joined, residuals: Residuals, precision: Precision | None, variance: float
) -> list[Finding]:
    layout = Layout.of(joined)
    stations, scale = spread.by_station(residuals, layout)
    # A noisy station is named once, and not again as heavy tails and outliers.
    even = np.vstack([residuals.z[0] / np.maximum(scale, 1.0), residuals.z[1:]])
    scores = structure.Scores(residuals.z[0], lambda columns: 1.0 * columns, 1.0)
    if precision is not None:
        scores = structure.Scores(precision.scores, precision.solve, variance)
    found = [
        spread.calibration(residuals),
        spread.tails(even),
        spread.outliers(even, layout),
        stations,
        spread.by_prediction(residuals, takes_boxcox=joined.encoder.pollutants is None),
        structure.correlation(residuals, layout),
        structure.cycles(joined, scores, layout),
        structure.slopes(joined, None if precision is None else scores, layout),
    ]
    if np.max(even[0] ** 2) < _GROSS * np.sum(even[0] ** 2) or found[2].result != FAILED:
        return found
    later = {"result": NOTE, "remedy": "Mend the outliers first, since they distort the whole fit."}
    return [
        one._replace(**later) if one.result == FAILED and one.check not in _OF_OUTLIERS else one
        for one in found
    ]
