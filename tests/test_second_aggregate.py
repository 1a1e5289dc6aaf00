"""Aggregates of results that were drawn in chunks."""

import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import stgp
from stgp._warnings import collected
from stgp.engine.form import ProgramForm
from stgp.results.batches import Batch

DRAWS = 400
STATISTICS = [
    {"statistic": "mean"},
    {"statistic": "sum"},
    {"statistic": "max"},
    {"statistic": "kth_highest", "k": 2},
    {"statistic": "count_above", "limit": 0.5},
]
ROW = np.arange(48)
TABLE = pd.DataFrame({"cell": ROW % 24, "town": ROW % 24 // 2, "state": ROW % 24 // 12})
TABLE = TABLE.assign(people=1.0 + TABLE["cell"], level=np.sin(ROW))
PEOPLE = pd.DataFrame(
    [(person, term, 2 + 4 * term, 5 + 4 * term) for person in "fedcba" for term in (0, 1)],
    columns=["person", "term", "start", "end"],
).assign(x=np.linspace(0, 1, 12), y=0.5, hours=16)


class Chunked:
    """Rows that share one error in a chunk of `each` groups. Chunks are independent."""

    def __init__(self, levels, each=2):
        self.levels, self.each, self.asked = np.asarray(levels), each, []
        self.shape = DRAWS, len(levels)

    def whole(self):
        return self.levels + self.error(0)

    def error(self, chunk):
        return np.random.default_rng(chunk).normal(size=(DRAWS, 1))

    def batches(self, group):
        self.asked.append(group)
        assert np.bincount(group).all()
        for part in (slice(150, None), slice(0, 150)):
            for chunk in np.unique(group // self.each):
                rows = np.flatnonzero(group // self.each == chunk)
                yield Batch(part, rows, self.levels[rows] + self.error(chunk)[part])


def predictions(each=2):
    """Return a source, its prediction, and one that is joint over all rows."""
    source = Chunked(TABLE["level"], each)
    return source, *(stgp.Prediction(draws, TABLE, "v") for draws in (source, source.whole()))


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.draws.to_pandas(), other.draws.to_pandas())


@pytest.mark.parametrize("second", STATISTICS[::2])
@pytest.mark.parametrize("first", [*STATISTICS, {"weights": "people"}])
def test_groups_across_chunks_are_joint(first, second):
    _, *both = predictions()
    assert_same(*(p.aggregate("cell", **first).aggregate("state", **second) for p in both))


def test_groups_within_chunks_use_the_stored_draws_and_a_third_step_does_not():
    source, streamed, joint = predictions()
    cells = streamed.aggregate("cell", statistic="max")
    towns = cells.aggregate("town")
    assert len(source.asked) == 1
    np.testing.assert_allclose(towns.draws, cells.draws.to_numpy().reshape(-1, 12, 2).mean(axis=2))
    expected = joint.aggregate("cell", statistic="max").aggregate("town").aggregate("state")
    assert_same(towns.aggregate("state"), expected)


def test_every_step_draws_again_after_its_draws_were_read():
    source, found, expected = predictions(each=1)
    for by in ("cell", "town", "state", None):
        found, expected = (p.aggregate(by, statistic="kth_highest", k=2) for p in (found, expected))
        np.testing.assert_allclose(found.summary()["mean"], found.draws.mean("draw"))
        assert "when they are needed" not in found._repr_html_()
    assert [group.max() + 1 for group in source.asked] == [24, 12, 2, 1]
    assert_same(found, expected)


def test_later_changes_to_the_weights_do_not_count():
    _, *both = predictions()
    weights = 1.0 + ROW
    cells = [p.aggregate("cell", weights=weights) for p in both]
    weights[:24] = 0
    assert_same(*(p.aggregate() for p in cells))


@pytest.mark.parametrize(("each", "kept"), [(2, True), (24, False)])
def test_only_results_of_several_chunks_keep_the_source(each, kept):
    source, streamed, joint = predictions(each)
    cells, alive = streamed.aggregate("cell"), weakref.ref(source)
    del source, streamed
    assert (alive() is not None) == kept
    assert_same(cells.aggregate(), joint.aggregate("cell").aggregate())


def test_copies_draw_again_and_pickles_warn():
    source, streamed, joint = predictions()
    source.unpicklable = (row for row in ROW)
    cells = streamed.aggregate("cell")
    for duplicate in (copy.copy, copy.deepcopy):
        assert_same(duplicate(cells).aggregate(), joint.aggregate("cell").aggregate())
    loaded = pickle.loads(pickle.dumps(cells))
    assert_same(loaded.aggregate("town"), cells.aggregate("town"))
    with pytest.warns(UserWarning, match="too narrow"):
        overall = loaded.aggregate("town").aggregate()
    np.testing.assert_allclose(overall.draws[:, 0], cells.draws.mean("row"))


def test_a_group_too_large_to_draw_again_warns(monkeypatch):
    monkeypatch.setattr("stgp.results.reduced._MAX_ROWS", 3)
    cells = predictions()[1].aggregate("cell")
    with pytest.warns(UserWarning, match="too many to draw again.* by a factor of about"):
        overall = cells.aggregate()
    np.testing.assert_allclose(overall.draws[:, 0], cells.draws.mean("row"))


def covariance(one, other):
    space, time = (
        np.linalg.norm(one[axes].to_numpy()[:, None] - other[axes].to_numpy(), axis=2)
        for axes in (["x", "y"], ["t"])
    )
    psi = np.sqrt(1 + 0.02 * time**2)
    return np.exp(-0.1 * space / np.sqrt(psi)) / psi


@pytest.fixture(scope="module")
def training():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": [-9.0, 9, 0], "y": [-6.0, -6, 9]})
    table = table.merge(pd.DataFrame({"t": [2, 3]}), how="cross")
    return table.assign(v=rng.normal(size=len(table)))


@pytest.fixture(scope="module")
def fit(training):
    priors = {"variance": 1.0, "space_decay": 0.1, "time_decay": 0.02, "interaction": 0.5}
    model = stgp.DNNGP(
        "v ~ 1",
        coords=("x", "y"),
        time="t",
        kernel=stgp.kernels.Gneiting(),
        neighbors=9,
        priors=priors | {"nugget": 0.2, "Intercept": 0.0},
    )
    return model.fit(training, sampler="mode", draws=20, chains=1, progress=False)


def stream_by_hand(monkeypatch, each):
    """Make every fit stream a `Chunked`, and return the list that the sources are added to."""
    sources = []

    def stream(self, table, *arguments):
        sources.append(Chunked(table["x"] + np.sin(table["t"]), each))
        return sources[-1]

    monkeypatch.setattr(stgp.Fit, "_stream", stream)
    return sources


@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize("by", [None, "lag", ["term", "lag"]])
def test_a_cohort_is_joint_across_people(fit, monkeypatch, statistic, by):
    people = pd.concat([PEOPLE, PEOPLE.assign(x=0.3, hours=8)])
    options = {"by": ["person", "term"], "lags": [0, 2], "weights": "hours", **statistic}
    stream_by_hand(monkeypatch, each=100)
    expected = fit.cohort(people, **options).aggregate(by)
    sources = stream_by_hand(monkeypatch, each=1)
    found = fit.cohort(people, **options)
    people["x"], options["lags"][1] = 9.0, 1
    assert found.aggregate("person").draws.shape == (DRAWS, 6)
    assert len(sources) == 1
    assert_same(found.aggregate(by), expected)


def test_a_cohort_keeps_no_days_and_joins_only_groups_that_share_some(fit, monkeypatch):
    sources = stream_by_hand(monkeypatch, each=1)
    found = fit.cohort(PEOPLE, by=["person", "term"])
    alive = weakref.ref(sources.pop())
    gc.collect()
    assert alive() is None
    np.testing.assert_allclose(found.aggregate("term").summary()["sd"], 1, rtol=0.1)
    assert np.bincount(sources[0].asked[0]).tolist() == [24, 24]


def test_a_dnngp_matches_kriging_after_its_executor_is_shut_down(fit, training, monkeypatch):
    monkeypatch.setattr("stgp.results.fit._STORED_CELLS", 0)
    monkeypatch.setattr(ProgramForm, "chunk_rows", 2)
    monkeypatch.setattr("stgp.engine.fields.frames._SHARED_CELLS", 0)
    people = PEOPLE[:6:2].assign(end=3)
    days = people.merge(pd.DataFrame({"t": [2, 3]}), how="cross")
    options = {"draws": DRAWS, "kind": "latent", "progress": False}
    with ThreadPoolExecutor(1) as pool:
        means = fit.predict(days, **options, executor=pool).aggregate("person")
        cohort = fit.cohort(people, **options, executor=pool)
    cross = covariance(days, training).mean(axis=0)
    gain = np.linalg.solve(covariance(training, training) + 0.2 * np.eye(len(training)), cross)
    sd = np.sqrt(covariance(days, days).mean() - gain @ cross)
    for first in (means, cohort):
        assert pickle.loads(pickle.dumps(first)).draws.mean("row").std() < 0.8 * sd
        with collected() as notes:
            found = first.aggregate().summary().loc["all"]
        assert not notes
        assert found["sd"] == pytest.approx(sd, rel=0.12)
        assert found["mean"] == pytest.approx(gain @ training["v"], abs=0.25 * sd)
