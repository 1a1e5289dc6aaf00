"""Equal programs share compiled code, and a program that has changed never passes for the old."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import zoo

import stgp
from stgp.kernels import Exponential, Kernel, Parameter
from stgp.workflow.model import train

TABLE = zoo.network().dropna()
SHARED = {"coords": ("lon", "lat"), "time": "date", "transform": "log"}
QUICK = {"chains": 1, "draws": 20, "progress": False}
MODE = QUICK | {"sampler": "mode"}

pytestmark = pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")


def variant(program, **settings):
    return stgp.Variant(
        "pm10 ~ wind", **SHARED, program=program, columns=["wind", "kind"], **settings
    )


def key(program):
    return train(variant(program), TABLE).form.setting.program.key


def test_a_second_fit_compiles_nothing_unless_the_program_has_changed(caplog):
    shift = [0.0]

    def program(data):
        level = numpyro.sample("level", dist.Normal(shift[0], 0.01))
        data.observe_gaussian(data.groups("own", "kind") + level)

    variant(program).fit(TABLE, **QUICK).predict(TABLE, draws=5, progress=False)
    with jax.log_compiles():
        fit = variant(program).fit(TABLE.assign(pm10=TABLE["pm10"] + 1), seed=1, **QUICK)
        fit.predict(TABLE, draws=5, progress=False)
    assert not [record.message for record in caplog.records if "ompil" in record.message]
    shift[0] = 5.0
    found = variant(program).fit(TABLE, **MODE).summary()
    assert found.loc["level", "mean"] == pytest.approx(5, abs=0.05)


def curve(value):
    heights = np.array([0.0, value, 2.0])
    return lambda x: jnp.interp(x, np.array([0.0, 3.0, 8.0]), heights)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda f: f,
        jax.jit,
        lambda f: jax.jit(lambda x: jax.lax.cond(x[0] > 0, jax.jit(f), f, x)),
        lambda f: jax.checkpoint(jax.jit(f)),
    ],
)
def test_constants_count_at_any_depth(wrap):
    first, again, other = (
        key(lambda data, f=wrap(curve(value)): data.observe_gaussian(f(data["wind"])))  # noqa: B008
        for value in (1.0, 1.0, 5.0)
    )
    assert first == again != other


def test_a_callback_is_never_taken_for_another():
    def program(data):
        like = jax.ShapeDtypeStruct(data.times.shape, float)
        data.observe_gaussian(jax.pure_callback(np.sin, like, data["wind"]))

    assert key(program) != key(program)


def tilted(slope):
    class Tilted(dist.Normal):
        def log_prob(self, value):
            return super().log_prob(value) + slope[0] * value

    return Tilted


@pytest.mark.parametrize("role", ["prior", "likelihood"])
def test_a_distribution_counts_with_its_class_and_its_density(role):
    def program(data):
        level = numpyro.sample("level", (kind if role == "prior" else dist.Normal)())
        data.observe((dist.Normal if role == "prior" else kind)(data.regression() + level))

    kind = tilted(slope := [0.0])
    first, again = key(program), key(program)
    slope[0] = 1.0
    steeper, kind = key(program), tilted([0.0])
    assert first == again
    assert len({first, steeper, key(program)}) == 3


def test_a_kernel_that_reads_a_changed_variable_is_compiled_again(tmp_path):
    power = [1.0]

    class Powered(Kernel):
        variance: Parameter = None
        space_decay: Parameter = None

        def evaluate(self, distance, lag):
            return self.variance * jnp.exp(-power[0] * self.space_decay * distance)

    def fit(kernel):
        places = stgp.data.example_network(stations=30, days=1)
        model = stgp.DNNGP("pm10 ~ 1", coords=("lon", "lat"), kernel=kernel, neighbors=5)
        return model.fit(places, **MODE)

    first, power[0] = fit(Powered(space_decay=0.001)), 10.0
    first.save(tmp_path / "fit.nc")
    with pytest.warns(UserWarning, match="not the one that was fitted"):
        first.criteria(draws=2, progress=False)
    with pytest.warns(UserWarning, match="not the one that was fitted"):
        stgp.load(tmp_path / "fit.nc", kernels=[Powered])
    found, wanted = (
        fit(kernel).summary().loc["variance", "mean"]
        for kernel in (Powered(space_decay=0.001), Exponential(space_decay=0.01))
    )
    assert found == pytest.approx(wanted, rel=1e-3)
    assert first.summary().loc["variance", "mean"] != pytest.approx(wanted, rel=0.05)


@pytest.mark.parametrize("step", ["traced", "derived"])
def test_a_fit_warns_while_a_variable_of_its_program_has_another_value(step):
    power, spread = 1, 1.0

    def program(data):
        wind = data["wind"] ** power
        if step == "derived":
            wind = data.derive("powered", lambda rows: rows.table["wind"] ** power)
        nugget = numpyro.sample("nugget", dist.LogNormal(0.0, spread))
        data.observe_gaussian(0.01 * wind, nugget)

    def latent():
        return np.log(fit.predict(TABLE[:3], kind="latent", draws=1, progress=False).draws[0])

    fit = variant(program, priors={"Intercept": 0, "wind": 0}).fit(TABLE, **MODE)
    power = 2
    with pytest.warns(UserWarning, match="predictions are wrong.*variable"):
        latent()
    power, spread = 1, 2.0  # A prior has no part in predictions.
    with warnings.catch_warnings(action="error", category=UserWarning):
        np.testing.assert_allclose(latent(), 0.01 * TABLE["wind"][:3])
        spread = 1.0
        np.testing.assert_allclose(latent(), 0.01 * TABLE["wind"][:3])


@pytest.mark.parametrize("step", ["derive", "groups"])
def test_a_change_to_one_training_row_is_seen(step):
    def program(data):
        made = getattr(data, step)("windy", lambda rows: 1 * (rows.table["wind"] > cut))
        data.observe_gaussian(made)

    cut, lower = TABLE["wind"].nlargest(3)[1:]
    trained, cut = variant(program).fit(TABLE, **MODE), lower
    with pytest.warns(UserWarning, match="other values for 'windy'"):
        trained.predict(TABLE[:2], draws=1, progress=False)


def test_what_is_learned_is_the_fits_own():
    weights = [1.0]

    def program(data):
        data.observe_gaussian(data.learn("weights", lambda rows: weights)[0])

    fit = variant(program, priors={"Intercept": 0, "wind": 0}).fit(TABLE, **MODE)
    weights[0] = 2.0
    found = fit.predict(TABLE[:2], kind="latent", draws=1, progress=False)
    np.testing.assert_allclose(found.draws, np.e)
