"""Files of formats 1 to 3 keep the formula, priors and stations that they were fitted with."""

import json
import shutil

import pytest
from fixtures.make_legacy_fixture import FOLDER, OPTIONS, model, table

import stgp

EXPECTED = json.loads((FOLDER / "expected.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")


def means(fit):
    return fit.summary()["mean"].to_dict()


def test_a_fit_predicts_and_goes_on_as_it_did_even_if_saved_again(tmp_path):
    with pytest.warns(UserWarning, match="earlier stgp, which misread"):
        stgp.load(FOLDER / "fit.nc").save(tmp_path / "again.nc")
    with pytest.warns(UserWarning, match="earlier stgp, which misread"):
        fit = stgp.load(tmp_path / "again.nc")
    found = fit.predict(table()[-3:], kind="latent", draws=80, progress=False).summary()["mean"]
    assert found.tolist() == pytest.approx(EXPECTED["prediction"])
    assert means(fit.extend(draws=40, progress=False)) == pytest.approx(EXPECTED["extended"], 1e-4)
    with pytest.raises(ValueError, match="lon is not among"):
        fit.model.fit(table())


def test_a_checkpoint_resumes_to_the_fit_that_it_would_have_given(tmp_path):
    path = shutil.copy(FOLDER / "checkpoint.nc", tmp_path)
    with pytest.warns(UserWarning, match="earlier stgp, which misread"):
        fit = model().fit(table(), **OPTIONS, checkpoint=path)
    assert means(fit) == pytest.approx(EXPECTED["summary"], 1e-4)
