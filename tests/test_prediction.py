import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stgp import Prediction

TABLE = pd.DataFrame({"site": list("babab"), "year": [1, 1, 2, 2, 2]}, index=[9, 7, 5, 3, 1])
DRAWS = np.random.default_rng(0).gamma(4, size=(200, 5))
PREDICTION = Prediction(DRAWS, TABLE, "pm10")


@pytest.mark.parametrize("draws", [DRAWS[:, :4], DRAWS.T, DRAWS[0], DRAWS[:0]])
def test_draws_that_do_not_match_the_table_are_refused(draws):
    with pytest.raises(ValueError, match=r"shape \(draws, 5\)"):
        Prediction(draws, TABLE, "pm10")


@pytest.mark.filterwarnings("error:.*backend:DeprecationWarning")
def test_scoring_uses_nothing_that_scoringrules_deprecates():
    assert PREDICTION.score(DRAWS[0])["crps"] > 0


def test_summary_and_exceedance():
    summary = PREDICTION.summary(level=0.8)
    assert list(summary) == ["mean", "sd", "median", "lower", "upper"]
    assert summary.index.equals(TABLE.index)
    np.testing.assert_allclose(summary["upper"], np.percentile(DRAWS, 90, axis=0))
    assert PREDICTION.exceedance(4)[7] == np.mean(DRAWS[:, 1] > 4)
    assert PREDICTION.draws.dims == ("draw", "row")


@given(st.lists(st.floats(0, 20), min_size=5, max_size=5, unique=True), st.floats(0.5, 0.99))
def test_scores_match_their_definitions(observed, level):
    y = np.array(observed)
    low, high = np.quantile(DRAWS, [(1 - level) / 2, (1 + level) / 2], axis=0)
    errors = DRAWS.mean(axis=0) - y
    outside = np.maximum(low - y, 0) + np.maximum(y - high, 0)
    found = PREDICTION.score(y, level)
    expected = {
        "rmse": np.sqrt(np.mean(errors**2)),
        "mae": np.abs(errors).mean(),
        "bias": errors.mean(),
        "r2": 1 - np.mean(errors**2) / y.var(),
        "crps": np.abs(DRAWS - y).mean() - np.abs(DRAWS[:, None] - DRAWS).mean() / 2,
        "interval_score": np.mean(high - low + 2 / (1 - level) * outside),
        "coverage": np.mean(outside == 0),
        "width": np.mean(high - low),
    }
    assert list(found.index) == list(expected)
    np.testing.assert_allclose(found, list(expected.values()), rtol=1e-9)


def test_scores_align_by_index_and_count_the_readings():
    observed = pd.Series([1.0, np.nan, 3, 4, 5], TABLE.index)
    scores = PREDICTION.score(observed[::-1])
    assert scores.name == "4 readings"
    assert scores["bias"] == pytest.approx(np.nanmean(DRAWS.mean(axis=0) - observed))
    with pytest.raises(ValueError, match=r"lacks 3 rows \(9, 7, 5\)"):
        PREDICTION.score(observed.reset_index(drop=True))
    with pytest.raises(ValueError, match="one value per row"):
        PREDICTION.score([1, 2])
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        PREDICTION.score(observed, level=95)


def test_aggregates_are_means_draw_by_draw():
    by_site = PREDICTION.aggregate(by="site")
    assert by_site.summary().index.equals(pd.Index(["a", "b"], name="site"))
    np.testing.assert_allclose(by_site.draws.sel(row="b"), DRAWS[:, ::2].mean(axis=1))
    both = PREDICTION.aggregate(["site", TABLE["year"]])
    assert both.summary()["mean"]["b", 2] == pytest.approx(DRAWS[:, [2, 4]].mean())
    np.testing.assert_allclose(both.draws.sel(site="a", year=1), DRAWS[:, 1])
    by_index = Prediction(DRAWS, TABLE.set_index("site"), "pm10").aggregate("site")
    assert by_index.summary().equals(by_site.summary())
    with pytest.raises(ValueError, match="Group the values in the same way"):
        PREDICTION.aggregate("year").score(pd.Series(np.arange(5.0)))
    np.testing.assert_allclose(both.aggregate("year").draws[:, 0], DRAWS[:, :2].mean(axis=1))
    with pytest.raises(ValueError, match="no column 'city'"):
        PREDICTION.aggregate("city")
    with pytest.raises(ValueError, match=r"'site' is missing .* row 9"):
        PREDICTION.aggregate(TABLE["site"].shift())


def test_one_draw_at_rows_with_one_label():
    prediction = Prediction(DRAWS[:1], TABLE.set_axis([0] * 5), "pm10")
    assert prediction.summary().notna().all(axis=None)
    assert prediction.aggregate("site").score([3.0, 4.0]).notna().all()
