"""Draws of a field by the iterative solver, against dense kriging."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from marks import slow
from reference import gneiting, mixture_covariance
from scipy.spatial.distance import cdist

import stgp
from stgp._warnings import warn
from stgp.engine.fields import doubts, frames, sharing, small
from stgp.engine.fields.drawing import FieldDraws
from stgp.engine.fields.meanwhile import meanwhile
from stgp.engine.fields.source import Known, Kriging, Source
from stgp.engine.form import ProgramForm
from stgp.kernels import (
    Anisotropic,
    Exponential,
    Gneiting,
    Mixture,
    StationEffect,
    TemporalExponential,
)
from stgp.kernels.mixture import expand
from stgp.solvers import covariance_matrix, devices
from stgp.solvers.iterative import factors, frame, mean, support
from stgp.solvers.iterative.blocks import plan_blocks
from stgp.solvers.iterative.calendar import find_calendar
from stgp.solvers.iterative.raster import find_lattice
from stgp.solvers.iterative.tables import tabulate
from stgp.solvers.points import Points

DRAWS = 3000


@pytest.fixture(autouse=True)
def _no_dense_solver(monkeypatch):
    monkeypatch.setattr(small, "MAX_POINTS", 0)
    monkeypatch.setattr(sharing, "_KERNELS", (4, 4))


def calendar(places, days):
    return pd.DataFrame(places, columns=["x", "y"]).merge(pd.Series(days, name="t"), how="cross")


def points(table):
    return Points(table[["x", "y"]].to_numpy(), table["t"].to_numpy(float))


def stationary(*parameters, axes=(1, 1)):
    def matrix(table):
        coords, times = points(table)
        return gneiting(cdist(coords * axes, coords * axes), times[:, None] - times, *parameters)

    return matrix


def clusters(rng, count):
    return rng.random((3, 2))[np.arange(count) % 3] + rng.normal(0, 0.03, (count, 2))


def with_outage(table):
    """Return a table without a random fifth, and without the rows of one station's outage."""
    out = (table["x"] == table["x"][0]) & table["t"].between(10, 25)
    return table[~out].sample(frac=0.8, random_state=0), table[out]


def maps(rng):
    """Clustered and noisy, with series that join the stations, and maps that are filtered."""
    known, outage = with_outage(calendar(clusters(rng, 12), np.arange(160)))
    new = calendar(rng.random((220, 2)), [20, 27]), calendar(rng.random((2, 2)), range(5, 40))
    parameters = 1.0, 6.0, 1.0, 0.9
    return Gneiting(*parameters), stationary(*parameters), 1.0, known, pd.concat([*new, outage])


def series(rng):
    """Long memory, in a stretched plane, at more places than may join the stations."""
    known = with_outage(calendar(rng.random((10, 2)), 0.5 * np.arange(100)))[0]
    new, parameters = (
        calendar(rng.random((205, 2)), 0.5 * np.arange(40, 110)),
        (1.0, 1.2, 6.0, 0.15),
    )
    matrix = stationary(*parameters, axes=(0.5**0.5, 2**0.5))
    return Anisotropic(Gneiting(*parameters), 0.75, 0.0), matrix, 0.02, known, new


def long_record(rng):
    """On a circle little longer than the record, with twin monitors, in very small units."""
    known, outage = with_outage(calendar(rng.random((7, 2)), np.arange(300)))
    known, parameters = pd.concat([known, known[:100]]), (1e-18, 1.2, 10.0, 0.15)
    new = calendar(rng.random((3, 2)), np.arange(300))
    return Gneiting(*parameters), stationary(*parameters), 5e-20, known, pd.concat([outage, new])


def exact(rng):
    """A latent field with gaps, which changes too slowly for a circle of time."""
    known, outage = with_outage(calendar(rng.random((8, 2)), np.arange(30)))
    new, fields = calendar(rng.random((205, 2)), range(8, 14)), np.array([[1.0, 2.0, 0.01]])
    kernel = Exponential(1.0, 2.0) * TemporalExponential(1.0, 0.01)

    def matrix(table):
        return mixture_covariance(
            fields, np.zeros((1, 2)), *points(table), np.zeros((len(table), 1))
        )

    return kernel, matrix, 0.0, known, pd.concat([outage, new])


def slow_kernel(rng):
    known, parameters = calendar(rng.random((12, 2)), np.arange(20)), (1.0, 2.0, 1e-4, 0.5)
    new = calendar(rng.random((205, 2)), range(6, 12))
    return Gneiting(*parameters), stationary(*parameters), 0.3, known, new


def irregular(rng):
    known = calendar(rng.random((10, 2)), range(60)).assign(t=rng.uniform(0, 60, 600))
    new, parameters = calendar(rng.random((5, 2)), np.arange(5, 55)), (1.0, 1.2, 3.0, 0.15)
    return Gneiting(*parameters), stationary(*parameters), 0.1, known, new


def moving(rng):
    known = calendar(rng.random((250, 2)), [0]).assign(t=rng.uniform(0, 40, 250))
    new, parameters = calendar(rng.random((4, 2)), np.arange(5, 35)), (1.0, 3.0, 1.0, 0.4)
    return Gneiting(*parameters), stationary(*parameters), 0.3, known, new


def hole(rng):
    places = rng.random((1500, 2))
    known = calendar(places[np.hypot(*(places - 0.4).T) > 0.25], [0])
    new = calendar(0.1 + 0.6 * rng.random((700, 2)), [0])
    return Exponential(1.0, 2.0), stationary(1.0, 2.0, 0.0, 0.0), 0.5, known, new


def mixture(rng):
    fields, slopes = np.array([[1.0, 5.0, 0.03], [1.0, 0.5, 1.5]]), np.array([[0, 0], [0, 2.0]])
    parts = [Exponential(v, s) * TemporalExponential(1.0, t) for v, s, t in fields.tolist()]
    tables = [calendar(rng.random((count, 2)), range(50)) for count in (12, 5)]
    tables = [table.assign(z=rng.normal(size=len(table))) for table in tables]

    def matrix(table):
        return mixture_covariance(fields, slopes, *points(table), table[["z"]].to_numpy())

    return Mixture(parts, ["z"], [[0.0, 2.0]]), matrix, 0.1, *tables


def fixed(known, values):
    return known


def weigh(kernel, values, covariates):
    return expand(kernel, covariates)


def draw(kernel, nugget, known, y, new, count=DRAWS):
    own, others = (t[["z"]].to_numpy() if "z" in t else None for t in (known, new))
    source = Source(Partial(fixed, Known(kernel, nugget, y)), Partial(weigh, kernel), own)
    draws = np.zeros((count, 1))
    kriging = Kriging(source, points(known), points(new), kernel, nugget == 0, others)
    return FieldDraws(kriging, {"coefficients": draws}).draw(
        {"coefficients": draws}, jax.random.key(0)
    )


@pytest.mark.optimized
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "case",
    [maps, *map(slow, (series, long_record, exact, slow_kernel, irregular, moving, hole, mixture))],
)
def test_rows_areas_and_windows_match_dense_kriging(case, monkeypatch):
    monkeypatch.setattr(frame, "_SCATTERED", 0)
    monkeypatch.setattr(frame, "_PREFERRED", -np.inf if case is moving else frame._PREFERRED)
    rng = np.random.default_rng(0)
    kernel, matrix, nugget, known, new = case(rng)
    # Dense algebra takes some whole series and some whole days.
    new, n = new.reset_index(drop=True), len(known)
    places, days = new["x"].unique()[[0, 1, -2, -1]], new["t"].unique()[[0, -1]]
    chosen = new[new["x"].isin(places) | new["t"].isin(days)]
    joint = matrix(pd.concat([known, chosen]))
    readings = joint[:n, :n] + nugget * np.eye(n)
    y, gain = (
        np.linalg.cholesky(readings) @ rng.normal(size=n),
        np.linalg.solve(readings, joint[:n, n:]),
    )
    errors = joint[n:, n:] - joint[n:, :n] @ gain

    drawn = draw(kernel, nugget, known, y, new)[:, chosen.index]
    windows, areas = (1.0 * (chosen[[k]].to_numpy() == v) for k, v in (("x", places), ("t", days)))
    for sums in (np.eye(len(chosen)), windows, areas):
        sd = np.sqrt(np.diag(sums.T @ errors @ sums))
        assert np.abs((drawn.mean(axis=0) - y @ gain) @ sums / sd).max() < 0.1
        # That is 5%, and three standard errors.
        np.testing.assert_allclose(
            (drawn @ sums).std(axis=0), sd, rtol=0.05 + 3 / (2 * DRAWS) ** 0.5
        )
        assert np.mean((drawn @ sums).std(axis=0) / sd) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("case", [maps, moving])
def test_every_program_of_a_prediction_lowers_for_cuda(case, monkeypatch):
    lowered = {}

    def exporting(function, **options):
        def call(*arguments):
            arrays, rest = eqx.partition(arguments, eqx.is_array)
            program = jax.jit(lambda own: jax.tree.leaves(function(*eqx.combine(own, rest))))
            lowered[function.__name__] = jax.export.export(program, platforms=["cuda"])(arrays)
            return eqx.filter_jit(function)(*arguments)

        return call

    for module, name in ((devices, "_map_once"), (frames, "_exact_mean"), (mean, "_evaluate")):
        monkeypatch.setattr(module, name, exporting(getattr(module, name).__wrapped__))
    monkeypatch.setattr(factors, "on_cpu", lambda: False)
    monkeypatch.setattr(frame, "_PREFERRED", -np.inf if case is moving else frame._PREFERRED)
    kernel, _, nugget, known, new = case(np.random.default_rng(0))
    assert np.isfinite(draw(kernel, nugget, known, np.zeros(len(known)), new, 3)).all()
    assert set(lowered) == {"_map_once", "Mean", "_evaluate"}


@pytest.mark.slow
def test_too_many_readings_off_a_calendar_give_warnings(monkeypatch):
    monkeypatch.setattr(frame, "_PREFERRED", -np.inf)
    monkeypatch.setattr(mean, "_MAX_PAIRS", 0)
    monkeypatch.setattr(support, "_MAX_WAVES", 0)
    kernel, _, nugget, known, new = moving(np.random.default_rng(0))
    with pytest.warns(UserWarning, match="of their sds away"), pytest.warns(match="too narrow"):
        assert np.isfinite(draw(kernel, nugget, known[:100], np.zeros(100), new[:50], 4)).all()


@pytest.mark.filterwarnings("error")
def test_many_pixels_have_the_exact_mean_in_their_gaps(monkeypatch):
    monkeypatch.setattr(mean, "_MAX_PAIRS", 0)
    rng, pixels = np.random.default_rng(0), np.argwhere(np.ones((45, 30))) * [0.021234, 0.03] - 95
    table, cloud = calendar(pixels.round(6), [0]), np.hypot(*(pixels + 94.6).T) < 0.25
    kernel = Anisotropic(Exponential(1.0, 2.0), 0.75, 0.5)
    matrix = np.asarray(covariance_matrix(kernel, pixels))
    readings = matrix[~cloud][:, ~cloud] + 0.3 * np.eye(np.sum(~cloud))
    y = np.linalg.cholesky(readings) @ rng.normal(size=len(readings))
    # The same key draws the same errors, so that the difference is the mean.
    with_y, without = (draw(kernel, 0.3, table[~cloud], v, table[cloud], 3) for v in (y, 0 * y))
    expected = matrix[cloud][:, ~cloud] @ np.linalg.solve(readings, y)
    assert np.abs(with_y - without - expected).max() < 0.002


@pytest.mark.parametrize("stations", [450, slow(1100)])
def test_many_stations_levels_have_the_exact_mean(stations):
    rng, kernel = np.random.default_rng(0), Exponential(1.0, 1.0) + StationEffect(1.0)
    known, new = calendar(clusters(rng, stations), [0]), calendar(rng.random((300, 2)), [0])
    weights, _, root = kriging(kernel, 0, known, new)
    y = root @ rng.normal(size=stations)
    with_y, without = (draw(kernel, 0, known, v, new, 3) for v in (y, 0 * y))
    assert np.abs(with_y - without - weights @ y).max() < 0.01


@pytest.mark.slow
@pytest.mark.optimized
def test_solves_leave_little_error_in_an_area_among_many_noisy_readings(monkeypatch):
    rng, areas = np.random.default_rng(0), []
    known, new = (calendar(rng.random((count, 2)), [0]) for count in (6000, 300))
    for residual in (support._RESIDUAL, 1e-4):  # The same key draws the same errors.
        monkeypatch.setattr(support, "_RESIDUAL", residual)
        jax.clear_caches()
        areas.append(draw(Exponential(1.0, 1.0), 1.0, known, np.zeros(6000), new, 60).mean(axis=1))
    assert 0 < np.std(areas[0] - areas[1]) < 0.15 * np.std(areas[1])


@pytest.mark.slow
def test_too_many_scattered_places_give_a_warning(monkeypatch):
    monkeypatch.setattr(mean, "_MAX_PAIRS", 0)
    kernel, _, nugget, known, new = hole(np.random.default_rng(0))
    with pytest.warns(UserWarning, match="0.2 for large areas"):
        assert np.isfinite(draw(kernel, nugget, known[:500], np.zeros(500), new[:50], 4)).all()


@given(st.integers(0, 1000), st.floats(1e-3, 1e4), st.integers(1, 4))
def test_a_lattice_is_found_through_gaps_and_rounding(seed, step, days):
    rng = np.random.default_rng(seed)
    cells = np.vstack([[0, 0], [1, 1], rng.integers([900, 40], size=(3000, 2))])
    coords, times = np.round(step * (cells + 1234.5), 7), rng.integers(days, size=len(cells))
    lattice = find_lattice(Points(coords, 7.0 * times))
    np.testing.assert_allclose(lattice.step[:2], step, rtol=1e-5)
    assert all(np.array(lattice.circles) > 2 * np.c_[cells, times].max(axis=0))
    assert find_lattice(Points(coords + step * rng.random(coords.shape) / 9, 7.0 * times)) is None


def test_intervals_that_are_too_wide_are_measured(recwarn):
    new = points(calendar(np.random.default_rng(0).random((6, 2)), range(20)))
    drawn = np.resize([1.0, -1.0], (120, 100)).T
    doubts.warn_of_spread(np.full(120, 0.2), drawn, new)
    assert not recwarn
    with pytest.warns(UserWarning, match="about 25% wider"):
        doubts.warn_of_spread(np.full(120, 0.6), drawn, new)


@given(st.integers(0, 1000), st.integers(1, 600), st.integers(0, 300))
def test_blocks_hold_every_point_once_and_look_only_back(seed, count, known):
    rng = np.random.default_rng(seed)
    cloud = Points(rng.random((known + count, 2)), 1.0 * rng.integers(3, size=known + count))
    blocks = plan_blocks(cloud, 0.1, 40, known)
    assert (blocks.point[blocks.slots()] == np.arange(known + count)).all()
    assert (blocks.point[:known] == np.arange(known)).all()
    for number, members in enumerate(blocks.sets):
        members = members[members >= 0]
        assert len(set(members)) == len(members)
        assert (members < known + number * blocks.size).all()
        assert (blocks.point[members] >= 0).all()


def test_tables_are_accurate_and_keep_a_jump_at_zero():
    distance = np.append(np.exp(np.random.default_rng(0).uniform(-12, 3, 200)), 0)
    (table,) = tabulate(Exponential(1.0, 1.0) + StationEffect(1.0), distance.max(), np.zeros(1))
    found = table.between(distance[:, None], np.zeros((1, 1))).ravel()
    np.testing.assert_allclose(found, np.exp(-distance) + (distance == 0), rtol=0, atol=1e-7)


@pytest.mark.parametrize(("count", "together"), [(1, 4), (5, 1), (7, 4), (12, 4)])
def test_devices_give_every_item_once_and_in_order(count, together):
    def items(numbers):
        return {"value": np.outer(numbers, [1.0, 2.0])}

    def scaled(factor, item):
        return factor * item["value"]

    found = list(devices.map_over_devices(scaled, np.array(3.0), items, count, together))
    np.testing.assert_array_equal(found, np.outer(np.arange(count), [3.0, 6.0]))


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (0.5 * np.array([3, 4, 9, 40]), 0.5),
        (np.arange(100) / 24, 1 / 24),
        (np.arange(60) - (np.arange(60) > 40) / 24, 1),  # Summer time.
        (np.cumsum([31.0, 28, 31, 30, 31, 30, 31, 31]), 1),
        (np.array([0, 1, 2, 3, 3 + 1 / 24]), 1 / 24),
        (np.random.default_rng(0).random(50), None),
    ],
)
def test_calendars_are_found(times, step):
    found = find_calendar(times)
    assert (found and found.step) == pytest.approx(step)


def kriging(kernel, nugget, known, new):
    """Return the weights (new, known), the errors' covariance, and a root of the readings'."""
    joint, n = np.asarray(covariance_matrix(kernel, *points(pd.concat([known, new])))), len(known)
    readings = joint[:n, :n] + nugget * np.eye(n)
    weights = np.linalg.solve(readings, joint[:n, n:]).T
    return weights, joint[n:, n:] - weights @ joint[:n, n:], np.linalg.cholesky(readings)


def test_a_cohorts_chunks_share_their_lasting_errors(monkeypatch):
    rng = np.random.default_rng(0)
    kernel = (
        Gneiting(1.0, 2.0, 1.0, 0.9) + Exponential(0.5, 3.0, name="static") + StationEffect(0.01)
    )
    known = calendar(rng.random((6, 2)), np.arange(60))
    people = pd.DataFrame({"person": [1, 2], "x": [1.1, 1.12], "y": 0.5, "start": [0, 40]})
    new = pd.concat([calendar([[p.x, p.y]], p.start + np.arange(20)) for p in people.itertuples()])
    weights, covariance, root = kriging(kernel, 0.1, known, new)
    known["v"] = root @ rng.normal(size=len(known))
    priors = {"Intercept": 0, "nugget": 0.1}
    model = stgp.DNNGP("v ~ 1", coords=("x", "y"), time="t", kernel=kernel, priors=priors)
    monkeypatch.setattr(ProgramForm, "chunk_rows", 20)
    fit, means = model.fit(known, progress=False), np.repeat(np.eye(2), 20, axis=0) / 20
    draws = fit.cohort(people.assign(end=people["start"] + 19), draws=1500, progress=False).draws
    expected = means.T @ covariance @ means
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=0.13 * expected[0, 0])
    error = draws.mean("draw") - means.T @ weights @ known["v"]
    assert (abs(error) < 0.25 * np.diag(expected) ** 0.5).all()


def level_of(values):
    kernel = Exponential(values["variance"], 0.3) + StationEffect(0.02)
    return Known(kernel, 0.0, values["levels"])


@pytest.mark.parametrize(("most", "places"), [(1200, 20), (1200, 300), (0, 300)])
def test_each_draws_level_offsets_its_own_intercept(most, places, monkeypatch):
    """Under another draw's kernel, a large common level would fade away from the stations."""
    monkeypatch.setattr(small, "MAX_POINTS", most)
    monkeypatch.setattr(sharing, "_KERNELS", (100, 100))
    rng = np.random.default_rng(0)
    known, new = (calendar(rng.random((count, 2)), [0]) for count in (12, places))
    variance, common = np.resize([1e-4, 3.0, 3.0], 499), rng.normal(size=499)
    draws = {"coefficients": common, "variance": variance}
    draws["levels"] = np.outer(variance * common, np.ones(12))
    problem = Kriging(Source(Partial(level_of)), points(known), points(new), None, True)
    drawn = FieldDraws(problem, draws).draw(draws, jax.random.key(0)).mean(axis=1)
    expected = []
    for own, rows in ((1e-4, slice(0, None, 3)), (3.0, variance == 3)):
        weights, errors, _ = kriging(level_of(draws | {"variance": own})[0], 0, known, new)
        drawn[rows] -= draws["levels"][rows] @ weights.mean(axis=0)
        expected += [errors.mean()] * np.sum(variance == own)
    assert np.mean(drawn**2) == pytest.approx(np.mean(expected), rel=0.25)


def test_work_done_meanwhile_gives_its_result_warnings_and_errors_to_the_caller():
    def task():
        warn("From the task")
        return 3

    with meanwhile(task) as wait, pytest.warns(UserWarning, match="From the task") as caught:
        assert wait() == 3
    assert caught[0].filename == __file__
    with pytest.raises(ZeroDivisionError), meanwhile(lambda: 1 / 0) as wait:
        wait()
