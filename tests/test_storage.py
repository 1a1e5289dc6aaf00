import json
import os
import pickle
import shutil
import subprocess
import sys
from datetime import timedelta, timezone
from pathlib import Path

import h5py
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from fixtures.programs import program_of, varying_slope
from reference import KERNELS, Cauchy, condition

import stgp
from stgp.cli.files import write_table
from stgp.inference.diagnostics import import_arviz
from stgp.kernels import Exponential, Mixture, TemporalExponential
from stgp.kernels.base import split_by_time
from stgp.results import storage
from stgp.results.arviz import arrays_of
from stgp.results.storage import FORMAT_VERSION
from stgp.solvers import covariance_matrix
from stgp.solvers.points import distinct_rows
from stgp.workflow.serialization import from_json, restore_domain, to_json, without_domains

FIXTURES = Path(__file__).with_name("fixtures")
MODELS = ["dnngp", "rural_urban", "mixture", "cube", "multi_source", "variant"]
# Their recorded predictions took four neighbours, and dense kriging shows them to be wrong.
MISPREDICTED = {"dnngp_format_1", "mixture_format_2", "mixture_format_3", "mixture_format_4"}


def kernels_of(form, values):
    """Return a saved DNNGP's or mixture's kernel that changes with time, and the other."""
    if "slopes" not in values:
        kernel = form.choices["kernel"]
        return split_by_time(kernel.with_parameters({k: values[k] for k in form.parameters[:-1]}))
    each = zip(*(values[name] for name in ("variance", "space_decay", "time_decay")), strict=True)
    fields = [Exponential(v, s) * TemporalExponential(1.0, t) for v, s, t in each]
    field = Mixture(
        fields, form.encoder.weighting.names, values["slopes"][1:] - values["slopes"][0]
    )
    return field, Exponential(values["static_variance"], values["static_space_decay"])


def dense_prediction(fit, new):
    """Return the mean and sd of new readings, from a fit with levels to their square roots."""
    trained = fit._trained
    known, new, n = trained.form.rows, trained.encoder.new_rows(new), len(trained.encoder.y)
    coords, times = np.vstack([known.coords, new.coords]), np.append(known.times, new.times)
    x = None if known.covariates is None else np.vstack([known.covariates, new.covariates])
    first, site = distinct_rows(coords)
    draws = {
        name: np.concatenate(array) for name, array in arrays_of(fit._tree, "posterior").items()
    }

    def matrices(values):
        field, static = kernels_of(trained.form, values)
        levels = covariance_matrix(static, coords[first])
        return covariance_matrix(field, coords, times, covariates=x), levels

    fields, statics = jax.device_get(jax.jit(jax.vmap(matrices))(draws))
    moments, named = [], [draws[name] for name in ("coefficients", "station_level", "nugget")]
    for field, static, beta, level, nugget in zip(fields, statics, *named, strict=True):
        mean, errors = condition(
            field, trained.encoder.y - known.design @ beta - level[site[:n]], nugget
        )
        others, doubts = condition(static, level, 0.0)
        mean += new.design @ beta + np.append(level, others)[site[n:]]
        variance = np.diag(errors) + np.append(0 * level, np.diag(doubts))[site[n:]] + nugget
        moments.append([mean**2 + variance, mean**4 + 6 * mean**2 * variance + 3 * variance**2])
    mean, square = np.mean(moments, axis=0)
    return mean, np.sqrt(square - mean**2)


@pytest.fixture
def saved(tmp_path):
    return Path(shutil.copy(FIXTURES / f"dnngp_format_{FORMAT_VERSION}.nc", tmp_path / "fit.nc"))


@pytest.mark.parametrize(
    "name",
    [f"dnngp_format_{v + 1}" for v in range(FORMAT_VERSION)]
    + [f"{name}_format_2" for name in ("rural_urban", "mixture", "cube", "multi_source")]
    + [pytest.param(f"variant_format_{v}", marks=pytest.mark.slow) for v in (2, 5, 6, 7)]
    + ["projected_format_10"]
    + [pytest.param("terms_format_8", marks=pytest.mark.slow)]
    + [
        pytest.param(f"{name}_format_9", marks=pytest.mark.slow)
        for name in ("tailored", "downscaler", "trend_basis", "multi_pollutant")
    ]
    + [
        pytest.param(f"{name}_format_{v}", marks=pytest.mark.slow)
        for name in MODELS[1:]
        for v in (3, 4)
    ],
)
def test_every_format_version_opens_whole(name):
    fit = stgp.load(FIXTURES / f"{name}.nc", program=program_of(name))
    expected = json.loads((FIXTURES / f"{name}.json").read_text())
    assert fit.converged
    assert fit.summary()["mean"].to_dict() == pytest.approx(expected["summary"])
    draws = fit.predict(pd.DataFrame(expected["new"]), draws=4000, progress=False).draws.to_numpy()
    draws = np.log(draws) if expected.get("log") else draws
    mean, sd = (np.array(expected["prediction"][name]) for name in ("mean", "sd"))
    if name in MISPREDICTED:
        old, (mean, sd) = mean, dense_prediction(fit, pd.DataFrame(expected["new"]))
        assert (abs(old - mean) > 0.05 * sd).any()
    assert (abs(draws.mean(axis=0) - mean) < 0.08 * sd).all()
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.08)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.nc")), ids=lambda path: path.stem)
def test_every_saved_fit_gives_its_summary(path):
    expected = json.loads(path.with_suffix(".json").read_text())["summary"]
    found = stgp.load(path, program=program_of(path.stem)).summary()
    assert found["mean"].to_dict() == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("version", [3, 4])
def test_saved_chains_go_on(name, version):
    fit = stgp.load(FIXTURES / f"{name}_format_{version}.nc", program=varying_slope)
    before, after = fit.summary(), fit.extend(draws=30, progress=False)
    added = after._trained.report(arrays_of(after._tree, "posterior"))[1][:, -30:]
    assert after._tree["posterior"].sizes["draw"] == fit._tree["posterior"].sizes["draw"] + 30
    assert (np.ptp(added, axis=1) > 0).all()
    middle, before = np.median(added, axis=(0, 1)), before[: added.shape[2]]
    assert ((before["lower"] < middle) & (middle < before["upper"])).all()


@pytest.mark.slow
@pytest.mark.usefixtures("compiled_alike")
def test_a_fresh_process_predicts_the_same(saved, tmp_path):
    fit = stgp.load(saved)
    fit.save(tmp_path / "again.nc")
    new = json.loads((FIXTURES / "dnngp_format_1.json").read_text())["new"]
    script = (
        "import numpy, pandas, stgp; fit = stgp.load('again.nc');"
        f"numpy.save('draws', fit.predict(pandas.DataFrame({new!a}), seed=5).draws)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=200)
    here = fit.predict(pd.DataFrame(new), seed=5, progress=False).draws
    np.testing.assert_array_equal(np.load(tmp_path / "draws.npy"), here)
    assert not np.array_equal(fit.predict(pd.DataFrame(new), seed=6, progress=False).draws, here)


def test_round_trip_with_an_own_kernel_and_awkward_columns(table, tmp_path):
    table = table.assign(
        date=table["date"].dt.tz_localize("dateutil/Europe/Berlin"),
        kind=pd.Categorical(np.where(table.index % 2, 20, 3), [20, 3]),
    ).rename(columns={"pm10": "µg/m³"})
    model = stgp.DNNGP(
        "`µg/m³` ~ kind + I(date.dt.day)",
        coords=("lon", "lat"),
        time="date",
        kernel=Cauchy(time_decay=0.5),
        priors={"I(date.dt.day)": 0.1},
        neighbors=2,
    )
    fit = model.fit(table, progress=False)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match=r"kernels=\[Cauchy\]"):
        stgp.load(tmp_path / "fit.nc")
    loaded = stgp.load(tmp_path / "fit.nc", kernels=[Cauchy])
    assert (repr(loaded), repr(loaded.model)) == (repr(fit), repr(model))
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    draws = [one.predict(table, draws=5, progress=False).draws for one in (fit, loaded)]
    xr.testing.assert_identical(*draws)


@pytest.mark.parametrize("name", ["CET", "PST"])
def test_fixed_offsets_keep_their_wall_clock(name, tmp_path):
    dates = pd.date_range(
        "2025-01-01", periods=3, freq="100D", tz=timezone(timedelta(hours=1), name)
    )
    storage.write(tmp_path / "fit.nc", xr.DataTree(), {}, pd.DataFrame({"date": dates}))
    assert storage.read(tmp_path / "fit.nc")[2]["date"].dt.hour.tolist() == [0, 0, 0]


def test_arviz_opens_the_file(saved):
    posterior = import_arviz().from_netcdf(str(saved))["posterior"]
    assert "scale(altitude)" in posterior["coefficients"]["term"]


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_survive_json(name):
    kernel = KERNELS[name][0]
    assert from_json(json.loads(json.dumps(to_json(kernel))), [Cauchy]) == kernel


@pytest.mark.parametrize(
    "prior",
    [
        dist.InverseGamma(2.0, 0.1),
        dist.Uniform(0.1, 5),
        dist.LogUniform(0.1, 5),
        dist.Beta(2, 3),
        dist.TruncatedNormal(1.0, 2.0, low=0.0),
        dist.TransformedDistribution(dist.Normal(), dist.transforms.ExpTransform()),
    ],
)
def test_priors_survive_json(prior):
    assert from_json(json.loads(json.dumps(to_json(prior)))).log_prob(0.7) == prior.log_prob(0.7)


def affine(base, *domains):
    steps = [dist.transforms.AffineTransform(0.5, 2.0, domain) for domain in domains]
    return dist.TransformedDistribution(base, steps)


LIMITS = dist.constraints
WITH_DOMAINS = [
    affine(dist.Beta(2.0, 3.0), LIMITS.unit_interval),
    affine(dist.Gamma(2.0, 3.0), LIMITS.positive),
    affine(dist.Uniform(0.0, 0.2), LIMITS.interval(0.0, 0.2), LIMITS.interval(0.5, 0.9)),
    affine(dist.Pareto(0.05, 2.0), LIMITS.greater_than(0.05)),
    dist.TransformedDistribution(
        dist.Beta(2.0, 2.0), dist.transforms.ExpTransform(LIMITS.unit_interval)
    ),
]


def bounds(prior):
    return [float(getattr(prior.support, end, np.inf)) for end in ("lower_bound", "upper_bound")]


@pytest.mark.parametrize("prior", WITH_DOMAINS)
def test_a_priors_support_survives_json(prior):
    opened = from_json(json.loads(json.dumps(to_json(prior))))
    assert bounds(opened) == bounds(prior)
    assert opened.log_prob(1.7) == prior.log_prob(1.7)


@pytest.mark.parametrize("prior", WITH_DOMAINS[:4])
def test_a_support_that_earlier_formats_lost_is_restored(prior):
    lost = from_json(without_domains(to_json(prior)))
    assert bounds(restore_domain(lost)) == bounds(prior)


def test_a_prior_that_would_come_back_changed_is_saved_by_name():
    class Mine(dist.Normal):
        pass

    narrowed = dist.HalfNormal(1.0)
    narrowed.support = LIMITS.interval(0.0, 2.0)
    for prior in (dist.TransformedDistribution(Mine(), dist.transforms.ExpTransform()), narrowed):
        assert "unsaved_prior" in to_json(prior)


def test_a_prior_of_the_users_own_class_is_not_replaced_in_silence(table):
    class Mine(dist.HalfNormal):
        pass

    priors = from_json(to_json({"nugget": Mine()}))
    with pytest.raises(ValueError, match="'nugget' was a Mine"):
        stgp.DNNGP("pm10 ~ 1", coords=("lon", "lat"), priors=priors).fit(table)


def test_a_failed_save_leaves_the_earlier_file(saved, monkeypatch):
    fit, before = stgp.load(saved), saved.read_bytes()

    def write_half(self, path, **_):
        path.write_bytes(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(xr.DataTree, "to_netcdf", write_half)
    with pytest.raises(OSError, match="disk full"):
        fit.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_files_that_are_refused(saved, tmp_path):
    (tmp_path / "cut.nc").write_bytes(saved.read_bytes()[:20_000])
    with pytest.raises(ValueError, match="damaged"):
        stgp.load(tmp_path / "cut.nc")
    xr.Dataset({"a": ("x", [1])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match="not a fit saved by stgp"):
        stgp.load(tmp_path / "other.nc")
    with h5py.File(saved, "r+") as file:
        attributes = file["stgp"].attrs
        attributes["settings"] = attributes["settings"].replace("scale(altitude)", "open(altitude)")
    with pytest.raises(ValueError, match="not allowed"):
        stgp.load(saved)
    with h5py.File(saved, "r+") as file:
        file["stgp"].attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(ValueError, match="Upgrade"):
        stgp.load(saved)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o444])
def test_writing_over_a_file_keeps_its_permissions(saved, tmp_path, mode):
    fit, link = stgp.load(saved), tmp_path / "link.csv"
    table = pd.DataFrame({"lon": [9.0, 10.0], "lat": 50.0})
    prediction = stgp.Prediction(np.ones((2, 2)), table, "y", fit._trained.axes)
    link.symlink_to(saved)
    for write in (fit.save, prediction.to_netcdf, lambda _: write_table(table, link)):
        saved.chmod(mode)
        write(saved)
        assert saved.stat().st_mode & 0o777 == mode
    assert (link.is_symlink(), saved.read_text()[:7]) == (True, "lon,lat")
    with storage.replacing(saved) as scratch:
        assert scratch.stat().st_mode & 0o077 == 0


def test_a_new_file_gets_the_usual_permissions(saved, tmp_path):
    before = os.umask(0o027)
    try:
        stgp.load(saved).save(tmp_path / "new.nc")
    finally:
        os.umask(before)
    assert (tmp_path / "new.nc").stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("kind", ["link", "raw", "virtual", "zone"])
def test_a_file_cannot_have_others_read(saved, tmp_path, kind):
    other = str(tmp_path / "other.h5")
    with h5py.File(other, "w") as file:
        file["secret"] = np.arange(4.0)
    with h5py.File(saved, "r+") as file:
        group = file["observed_data"]
        if kind == "link":
            group["leak"] = h5py.ExternalLink(other, "secret")
        elif kind == "raw":
            group.create_dataset("leak", (4,), "u1", external=[(other, 0, 4)])
        elif kind == "virtual":
            layout = h5py.VirtualLayout((4,), float)
            layout[:] = h5py.VirtualSource(other, "secret", (4,))
            group.create_virtual_dataset("leak", layout)
        else:
            text = file["stgp"].attrs["columns"]
            file["stgp"].attrs["columns"] = text.replace(
                '"zone": null', f'"zone": "dateutil/{other}"'
            )
    with pytest.raises(ValueError, match=r"points elsewhere|is no time zone"):
        stgp.load(saved)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("dnngp", '"pm10 ~ scale(altitude)', '"scale({code}) ~ scale(altitude)'),
        ("mixture", '"~ wind', '"+ scale({code}) ~ wind'),
        ("mixture", '"pm10 ~', '"`pm10` + center({code}) ~'),
    ],
)
def test_no_formula_in_a_file_is_run(name, old, new, tmp_path):
    path, marker = shutil.copy(FIXTURES / f"{name}_format_3.nc", tmp_path), tmp_path / "marker"
    with h5py.File(path, "r+") as file:
        text = file["stgp"].attrs["settings"]
        assert old in text
        file["stgp"].attrs["settings"] = text.replace(
            old, new.format(code=f"open('{marker}', 'w')")
        )
    with pytest.raises(ValueError, match=r"not allowed|no left side"):
        stgp.load(path)
    assert not marker.exists()


def test_a_model_from_an_older_file_can_be_sent_to_a_worker():
    model = stgp.load(Path(__file__).parent / "fixtures" / "dnngp_format_9.nc").model
    sent = pickle.loads(pickle.dumps(model))
    assert (type(sent), vars(sent).keys()) == (type(model), vars(model).keys())
