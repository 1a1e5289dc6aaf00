"""Files of formats 1 to 3 keep the formula, priors and stations that they were fitted with."""

import json
import shutil

import numpy as np
import pytest
from fixtures.make_legacy_fixture import FOLDER, OPTIONS, model, table
from scipy.interpolate import CubicSpline

import stgp
from stgp.results import storage
from stgp.results.arviz import arrays_of

EXPECTED = json.loads((FOLDER / "expected.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")


def densities(tree):
    nugget, first = np.unique(arrays_of(tree, "posterior")["nugget"], return_index=True)
    return nugget, arrays_of(tree, "sample_stats")["lp"].ravel()[first]


def assert_same_posterior(fit, means):
    """New draws of the one sampled parameter lie on the curve of the saved draws' densities."""
    old, (nugget, density) = densities(storage.read(FOLDER / "fit.nc")[0]), densities(fit._tree)
    low, high = np.quantile(old[0], [0.05, 0.95])  # The tails have too few knots.
    new = (low < nugget) & (nugget < high) & ~np.isin(nugget, old[0])
    assert new.sum() > 30
    np.testing.assert_allclose(density[new], CubicSpline(*old)(nugget[new]), atol=1e-3)
    summary = fit.summary()
    errors = summary["sd"] / np.sqrt(summary["ess_bulk"])
    assert list(summary.index) == list(means)
    assert (abs(summary["mean"] - list(means.values())) < 4 * errors).all()


def test_a_fit_predicts_and_goes_on_as_it_did_even_if_saved_again(tmp_path):
    with pytest.warns(UserWarning, match="earlier stgp, which misread"):
        stgp.load(FOLDER / "fit.nc").save(tmp_path / "again.nc")
    with pytest.warns(UserWarning, match="earlier stgp, which misread"):
        fit = stgp.load(tmp_path / "again.nc")
    found = fit.predict(table()[-3:], kind="latent", draws=80, progress=False).summary()["mean"]
    assert found.tolist() == pytest.approx(EXPECTED["prediction"])
    assert_same_posterior(fit.extend(draws=40, progress=False), EXPECTED["extended"])
    with pytest.raises(ValueError, match="lon is not among"):
        fit.model.fit(table())


def test_a_checkpoint_resumes_to_the_posterior_that_it_began_with(tmp_path):
    path = shutil.copy(FOLDER / "checkpoint.nc", tmp_path)
    with pytest.warns(UserWarning, match="earlier stgp, which misread"):
        fit = model().fit(table(), **OPTIONS, checkpoint=path)
    assert_same_posterior(fit, EXPECTED["summary"])
