"""The multi-source model, against a dense version that is written from the paper's equations."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from reference import assert_moments, finite_differences, tapered_covariance
from scipy import stats
from scipy.special import softmax

import stgp
from stgp.data import CyclicSpline, ThinPlateSpline, expand_readings, tensor_basis
from stgp.engine.gaussian import program
from stgp.engine.rows import whole_days
from stgp.engine.running import replay
from stgp.evaluation.cross_validation import _without
from stgp.inference.target import make_target
from stgp.results.arviz import arrays_of

PLACES = {"coords": ("x", "y"), "time": "day"}
FIELD = {"variance": 0.8, "space_decay": 4.0, "time_decay": 0.6}
FIXED = {"nugget": 0.05, "indoor_nugget": 0.1, "aggregate_nugget": 0.04, "household_variance": 0.2}
FIXED |= {"indoor_slope": 0.8, "aggregate_slope": 1.3, "aggregate_intercept": -0.2}
FIXED |= {"indoor_intercept": 0.3, "Intercept": dist.Normal(1.0, 0.7), "z": dist.Normal(0.0, 0.5)}
NEW = pd.DataFrame({"x": [0.8, 0.8, 0.1], "y": 0.9, "day": [1, 2, 2], "z": [0.0, 1, -1]})


@pytest.fixture(scope="module")
def small():
    """Eight outdoor readings, three indoor ones in two homes, and means over 4, 3 and 1 days."""
    rng = np.random.default_rng(0)
    site = np.repeat(range(7), [4, 4, 2, 1, 4, 3, 1])
    places = np.array([[0, 0], [1, 0], [0, 0], [0.5, 0.3], [0.8, 0.9], [0.1, 0.8], [0.4, 0.5]])
    table = pd.DataFrame(places[site], columns=["x", "y"]).assign(site=site, z=rng.normal(size=19))
    return table.assign(
        day=table.groupby("site").cumcount() + site % 2,
        source=np.repeat(["outdoor", "indoor", "aggregate"], [8, 3, 8]),
        reading=np.where(site > 3, site, np.nan),
        bc=np.exp(np.append(rng.normal(1, 0.8, 11), np.repeat([2.2, 0.7, 1.0], [4, 3, 1]))),
    )


def train(table, **settings):
    model = stgp.MultiSource("bc ~ z", **PLACES | settings)
    return model._form(model._encode(table, None))


class Dense:
    """The levels at the rows of `small` and at NEW, and the readings given them."""

    def __init__(self, table, short_range=True):
        rows = pd.concat([table, NEW])
        field = tapered_covariance(
            [*FIELD.values()], 7, rows[["x", "y"]].to_numpy(), rows["day"].to_numpy()
        )
        self.prior = 0.49 + 0.25 * np.outer(rows["z"], rows["z"]) + short_range * field
        self.y = np.log(table["bc"].to_numpy())[[*range(12), 15, 18]]
        self.member = np.eye(14)[:, [*range(11), 11, 11, 11, 11, 12, 12, 12, 13]]
        self.slope = np.repeat([1, 0.8, 1.3], [8, 3, 8])
        self.intercept = np.repeat([0, 0.3, -0.2], [8, 3, 3])
        homes = np.eye(14)[:, 8:11] @ [[1, 0], [1, 0], [0, 1]]
        self.noise = np.diag(np.repeat([0.05, 0.1, 0.04], [8, 3, 3])) + 0.2 * homes @ homes.T

    def means(self, levels):
        sums = jax.numpy.exp(self.slope * levels[..., :19]) @ self.member.T
        return self.intercept + jax.numpy.log(sums / self.member.sum(axis=1))

    def linearised(self, point, used=slice(None)):
        """Return the log evidence, and the levels' posterior mean and covariance."""
        slopes = np.array(jax.jacobian(self.means)(point))[used]
        residuals = (self.y - np.array(self.means(point)))[used] - slopes @ (1 - point)
        total = slopes @ self.prior @ slopes.T + self.noise[used][:, used]
        gain = self.prior @ slopes.T @ np.linalg.inv(total)
        evidence = stats.multivariate_normal(cov=total).logpdf(residuals)
        return evidence, 1 + gain @ residuals, self.prior - gain @ slopes @ self.prior

    def exact(self):
        """Return draws of the levels given the daily readings, and the others' errors."""
        _, mean, covariance = self.linearised(np.zeros(22), slice(11))
        levels = np.random.default_rng(0).multivariate_normal(mean, covariance, 1_000_000)
        return levels, (self.y - np.array(self.means(levels)))[:, 11:]


def test_the_linearisation_matches_autodiff_and_one_day_is_the_daily_model(small):
    point, dense = np.random.default_rng(1).normal(size=22), Dense(small)
    form = train(small, priors=FIXED)

    def expansion(table):
        term = replay(form.setting, table._replace(point=point[:19]), {}).term
        return term.known, term.weights["coefficients"]

    shares = dense.member / dense.member.sum(axis=1, keepdims=True)
    known, weights = jax.jit(expansion)(form.table)
    offset, weights = shares @ known - dense.intercept, weights * shares.sum(axis=0)
    slopes = jax.jacobian(dense.means)(point)[:, :19]
    np.testing.assert_allclose(dense.member * weights, slopes, atol=1e-12)
    np.testing.assert_allclose(offset + slopes @ point[:19] + dense.intercept, dense.means(point))
    np.testing.assert_allclose([offset[-1], weights[-1]], [0, 1.3], atol=1e-12)


@pytest.mark.parametrize(("short_range", "linearize"), [(True, True), (False, "naive")])
def test_linearised_fits_match_dense_conditioning(small, short_range, linearize):
    priors, dense = FIXED | (FIELD if short_range else {}), Dense(small, short_range)
    settings = {
        "priors": priors,
        "short_range": short_range,
        "linearize": linearize,
        "summed": True,
    }
    summed = small.assign(bc=small["bc"] * np.repeat([1, 4, 3, 1], [11, 4, 3, 1]))
    fit = stgp.MultiSource("bc ~ z", **PLACES, **settings, knots=(0, 0)).fit(
        summed, draws=750, progress=False
    )
    point = dense.linearised(np.zeros(22), slice(11))[1] * (linearize is True)
    evidence, mean, covariance = dense.linearised(point)
    np.testing.assert_allclose(fit.idata["sample_stats"]["lp"], evidence, atol=1e-7)
    draws = np.log(fit.predict(NEW, draws=3000, progress=False).draws.to_numpy())
    assert_moments(draws, mean[19:], covariance[19:, 19:] + 0.05 * np.eye(3))

    slopes = np.array(jax.jacobian(dense.means)(point))
    precision = np.linalg.inv(slopes @ dense.prior @ slopes.T + dense.noise)
    errors = precision @ (dense.y - dense.means(point) - slopes @ (1 - point)) / np.diag(precision)
    found = fit.residuals(held_out=True, progress=False)["residual"]
    np.testing.assert_allclose(found, errors @ dense.member, atol=1e-7)

    # Given the coefficients and the households, each reading has a conditional of its own.
    idata = fit.idata_for_loo(draws=4, progress=False)
    draw, z = idata["posterior"].isel(chain=0, draw=0), pd.concat([small, NEW])["z"].to_numpy()
    levels = np.column_stack([np.ones(22), z]) @ draw["coefficients"].to_numpy()
    residuals = dense.y - np.array(dense.means(point)) - slopes @ (levels - point)
    residuals[8:11] -= draw["household"].to_numpy()[[0, 0, 1]]
    field = slopes @ (dense.prior - 0.49 - 0.25 * np.outer(z, z)) @ slopes.T
    precision = np.linalg.inv(field + np.diag(np.repeat([0.05, 0.1, 0.04], [8, 3, 3])))
    sd = np.diag(precision) ** -0.5
    jacobian = np.log(summed["bc"].to_numpy())[[*range(12), 15, 18]]
    expected = stats.norm.logpdf(precision @ residuals * sd**2, 0, sd) - jacobian
    np.testing.assert_allclose(idata["log_likelihood"]["y"][0, 0], expected, atol=1e-7)

    if short_range:  # Its folds take long to compile, and are checked among every model's.
        return
    seen = ~np.isin(range(14), [0, 8, 9, 11])  # That leaves one home, and two multi-day readings.
    rest = _without(fit, ~seen @ dense.member > 0, 0)
    used = np.flatnonzero(seen)
    _, mean, covariance = dense.linearised(point, used)
    draws = np.log(rest.predict(NEW, draws=300, kind="latent", progress=False).draws.to_numpy())
    assert_moments(draws, mean[19:], covariance[19:, 19:])


@pytest.mark.slow
@pytest.mark.optimized
def test_the_exact_sampler_matches_importance_sampling_where_linearising_does_not(small, tmp_path):
    dense, (low, high) = Dense(small), (0.02, 0.3)
    priors = FIXED | FIELD | {"aggregate_nugget": dist.Uniform(low, high)}
    model = stgp.MultiSource("bc ~ z", **PLACES, priors=priors, linearize=False, knots=(0, 0))
    model.fit(small, target_ess=2000, progress=False).save(tmp_path / "fit.nc")
    fit, (levels, errors) = stgp.load(tmp_path / "fit.nc"), dense.exact()
    noise = np.random.default_rng(1).uniform(low, high, len(levels))
    weights = softmax(stats.norm(0, noise[:, None] ** 0.5).logpdf(errors).sum(axis=1))
    assert fit.summary().loc["aggregate_nugget", "mean"] == pytest.approx(
        weights @ noise, abs=0.008
    )
    draws = np.log(fit.predict(NEW, draws=1200, kind="latent", progress=False).draws.to_numpy())
    assert_moments(draws, weights @ levels[:, 19:], np.cov(levels[:, 19:].T, aweights=weights))
    # The readings pin down the mean of the concentrations, which the linearisation overshoots.
    stored = arrays_of(fit._tree, "thinned")["levels"][..., :4]
    found = np.log(np.exp(1.3 * stored).mean(axis=-1)).mean() - 0.2
    assert found == pytest.approx(2.2 - weights @ errors[:, 0], abs=0.05)
    error = stgp.evaluation.linearization_error(fit, progress=False)
    assert error["largest"] > 0.2
    assert error["overlap"] < 0.8
    assert len(fit.residuals(draws=20, progress=False)) == 19
    assert fit.idata_for_loo(draws=20, progress=False)["log_likelihood"]["y"].shape[2] == 14


@pytest.fixture(scope="module")
def year():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((9, 2))[np.arange(45) % 9], columns=["x", "y"])
    return table.assign(
        day=8 * np.arange(45), z=rng.normal(size=45), bc=rng.lognormal(size=45), source="outdoor"
    )


def test_the_trend_has_the_penalties_of_equation_ten_and_a_right_gradient(year):
    priors = {name: FIXED[name] for name in ("Intercept", "z", "nugget")}
    trained = train(year, priors=priors, short_range=False, interaction=True)
    target, _ = make_target(program, trained.planned())
    defaults = replay(trained.setting, trained.table, {}).priors
    position, y = np.array([-1.0, 0.5, -2.0, 0.2]), np.log(year["bc"].to_numpy())
    variance = dict(zip([name for name, _ in target.layout], np.exp(position), strict=True))
    bases, penalties = [], []
    for spline, x in (
        (ThinPlateSpline(trained.choices["learned"]["knots"]), year[["x", "y"]]),
        (CyclicSpline(7), year["day"]),
    ):
        count = len(spline.knots)
        centred = np.linalg.svd(np.ones((1, count)))[2][1:].T * count**0.5
        penalty = centred.T @ spline.penalty @ centred
        bases.append(spline.basis(x) @ centred)
        penalties.append(penalty * np.trace(np.linalg.pinv(penalty, 1e-9)))
    assert [len(penalty) for penalty in penalties] == [5, 6]
    (space, time), inverse = penalties, np.linalg.pinv(penalties[0], 1e-9)
    both = np.kron(space, np.eye(6)) / variance["interaction_space_variance"]
    both += np.kron(np.eye(5), time) / variance["interaction_time_variance"]
    parts = [variance["spatial_variance"] * inverse + 4 * y.var() * (np.eye(5) - inverse @ space)]
    parts += [variance["annual_variance"] * np.linalg.inv(time), np.linalg.inv(both)]
    total = sum(
        b @ part @ b.T for b, part in zip([*bases, tensor_basis(*bases)], parts, strict=True)
    )
    total += 0.49 + 0.25 * np.outer(year["z"], year["z"]) + 0.05 * np.eye(45)
    expected = stats.multivariate_normal(cov=total).logpdf(y - 1) + position.sum()
    expected += sum(defaults[name].log_prob(value) for name, value in variance.items())
    density = jax.jit(lambda position: target.log_density(position))
    assert float(density(position)) == pytest.approx(float(expected), abs=1e-7)
    np.testing.assert_allclose(
        jax.grad(density)(position), finite_differences(density, position), 1e-5
    )


@pytest.mark.slow
def test_held_out_readings_do_not_inform_their_own_scores(year):
    model = stgp.MultiSource("bc ~ z", **PLACES, priors=FIELD)
    table = year.assign(fold=np.resize(["a", *[None] * 8], 45))
    moved = table.assign(bc=table["bc"] * np.where(table["fold"].notna(), 1e3, 1))
    one, other = (model.compare_candidates(rows, "fold", progress=False) for rows in (table, moved))
    assert one.index.names == ["short_range", "interaction", "multi_day"]
    pd.testing.assert_frame_equal(one[["width", "correlation"]], other[["width", "correlation"]])
    assert (other["mspe"] > one["mspe"] + 20).all()


def test_knots_shrink_with_the_network_and_the_record(year, small):
    assert train(year[:23]).choices["learned"]["annual_knots"] == 4
    assert train(small[:8]).structure.effects == {}
    with pytest.raises(ValueError, match="needs both splines"):
        train(small, interaction=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source": {3: "Outside"}}, "'source' is not one of .* row 3"),
        ({"source": dict.fromkeys(range(8), "indoor")}, "'outdoor' in no row"),
        ({"site": {9: np.nan}}, "'site' is missing.* row 9"),
        ({"reading": {12: np.nan}}, "'reading' is missing.* row 12"),
        ({"bc": {12: np.nan}}, r"'bc' changes within .* 4 rows \(11, 12"),
        ({"x": {12: 0.3}}, "different places in row 12"),
        ({"day": {12: 0}}, "one day twice in a reading in row 12"),
        ({"source": dict.fromkeys(range(11, 19), "indoor")}, "'source' is not 'aggregate'"),
        ({"day": {2: 2.5}}, "'day' has a fraction in row 2"),
    ],
)
def test_bad_tables_are_refused(small, change, message):
    table = small.astype({"site": float, "day": float})
    table.loc[list(*change.values()), list(change)] = list(
        *(cells.values() for cells in change.values())
    )
    with pytest.raises(ValueError, match=message):
        train(table)


def test_doubtful_tables_are_pointed_out(small):
    with pytest.raises(ValueError, match="Copies pull the nugget"):
        train(pd.concat([small, small[:3]]))
    with pytest.warns(UserWarning, match=r"3 rows \(11, 13, 14\) skip days"):
        train(small.drop(12), summed=True)
    with pytest.warns(UserWarning, match="one label for several places"):
        train(small.assign(site=small["site"].replace(3, 2)))
    dates = (pd.Timestamp("2021-03-27") + pd.to_timedelta(small["day"], "D")).dt.tz_localize("CET")
    written = train(small.assign(day=dates.astype(str)))
    assert (written.points.times == small["day"] - small["day"].min()).all()
    with pytest.warns(UserWarning, match="as indoor or multi-day readings"):
        written.check_rows(small.assign(day=dates), "response")
    earlier = dates.dt.tz_localize(None) - pd.Timedelta(days=50)
    winter = train(small.assign(day=earlier.dt.strftime("%F 00:00+01:00")))
    assert whole_days(winter.encoder, pd.DataFrame({"day": ["2021-04-01 00:00+02:00"]})) == 55


def test_readings_expand_to_days_across_a_clock_change():
    dates = pd.to_datetime(["2021-03-27", "2021-03-29", "2021-05-01"]).tz_localize("Europe/Berlin")
    table = pd.DataFrame(
        {"site": ["a", "b"], "start": dates[[0, 2]], "end": dates[1:], "bc": [2.0, 3]}
    )
    rows = expand_readings(table)
    assert list(rows) == ["site", "bc", "date", "source", "reading"]
    assert rows["date"].dt.strftime("%d %H").tolist() == ["27 00", "28 00", "29 00", "01 00"]
    assert rows[["reading", "bc"]].to_numpy().tolist() == [[1, 2]] * 3 + [[2, 3]]
    with pytest.raises(ValueError, match="'start' is not 0 to 365 whole days after 'end' in row 0"):
        expand_readings(table, start="end", end="start")


def test_the_simulator_has_the_papers_design():
    table = stgp.simulate.multi_source_network()
    assert table.groupby("source")["site"].nunique().tolist() == [93, 45, 100]
    assert table["source"].value_counts()["indoor"] == 318
    assert table.groupby("reading").size().agg(["min", "max"]).tolist() == [3, 14]
    folds = table.groupby("fold")
    assert folds["site"].nunique().tolist() == [12] * 4
    assert np.ptp(folds.size()) < 0.15 * folds.size().mean()
    outdoor = table[table["source"] == "outdoor"]
    assert np.var(np.log(outdoor["bc"]) - outdoor["level"]) == pytest.approx(0.045, rel=0.06)
