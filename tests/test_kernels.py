import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from reference import KERNELS, covariance, finite_differences, matern, network

from stgp.data import lonlat_to_km
from stgp.kernels import (
    Exponential,
    Gneiting,
    Matern,
    ProductSum,
    StationEffect,
    TemporalExponential,
)
from stgp.solvers import covariance_matrix

COORDS, TIMES = network(5, 3)


@pytest.mark.parametrize("name", KERNELS)
def test_values_match_the_formula(name):
    kernel, formula = KERNELS[name]
    expected = covariance(formula, COORDS, TIMES)
    np.testing.assert_allclose(covariance_matrix(kernel, COORDS, TIMES), expected, rtol=1e-10)


@pytest.mark.parametrize("name", KERNELS)
def test_gradients_in_every_parameter_including_at_distance_zero(name):
    kernel = KERNELS[name][0]
    kernel = kernel.with_parameters({k: jnp.array(v) for k, v in kernel.parameters().items()})
    start, rebuild = ravel_pytree(kernel)
    weights = np.random.default_rng(0).random((len(TIMES),) * 2)

    @jax.jit
    def total(flat, coords=COORDS):
        return (weights * covariance_matrix(rebuild(flat), coords, TIMES)).sum()

    by_parameter, by_coords = jax.grad(total, (0, 1))(start, COORDS)
    np.testing.assert_allclose(by_parameter, finite_differences(total, start), rtol=1e-6, atol=1e-6)
    assert np.isfinite(by_coords).all()


_gneiting_matrix = jax.jit(lambda p, x, t: covariance_matrix(Gneiting(1.0, *p), x, t))


@given(
    st.tuples(*[st.floats(0.01, 30)] * 2, st.floats(0, 1), st.floats(0.2, 4)),
    st.tuples(st.floats(0.1, 1), st.floats(0, 2)),
    st.integers(0, 99),
)
def test_gneiting_is_positive_definite_in_the_plane(first, second, seed):
    matrix = _gneiting_matrix(first + second, *network(8, 5, seed=seed))
    assert np.linalg.eigvalsh(matrix).min() > -1e-9


def test_gneiting_needs_a_time_tail_on_the_sphere():
    rng = np.random.default_rng(0)
    lonlat = np.column_stack(
        [rng.uniform(0, 360, 30), np.degrees(np.arcsin(rng.uniform(-1, 1, 30)))]
    )
    coords, times = np.repeat(lonlat_to_km(lonlat), 12, axis=0), np.tile(np.arange(12.0), 30)
    for tail, valid in [(0.0, False), (0.5, True)]:
        kernel = Gneiting(1.0, 3e-4, 0.1, 1.0, smoothness=2.5, time_tail=tail)
        assert (np.linalg.eigvalsh(covariance_matrix(kernel, coords, times)).min() > -1e-9) == valid
        assert (kernel.max_dimension == 3) == valid


def test_closed_forms_survive_jit():
    assert "gather" not in jax.jit(lambda k: k(jnp.ones(2))).lower(Matern(1.0, 1.0, 1.5)).as_text()
    assert "gather" in jax.jit(lambda k: k(jnp.ones(2))).lower(Matern(1.0, 1.0, 1.4)).as_text()


def test_parameter_names():
    kernel = Exponential() + Exponential(2.0) + Exponential(name="static") + StationEffect()
    assert list(kernel.parameters()) == [
        *("variance", "space_decay", "variance_2", "space_decay_2"),
        *("static_variance", "static_space_decay", "station_variance"),
    ]
    changed = kernel.with_parameters({"static_variance": 3.0}).parameters()
    assert (changed["variance"], changed["variance_2"], changed["static_variance"]) == (None, 2, 3)
    with pytest.raises(ValueError, match=r"Unknown parameters \['range'\].*space_decay"):
        kernel.with_parameters({"range": 1.0})


def test_a_product_has_one_free_variance():
    product = Exponential() * TemporalExponential()
    assert [name for name, value in product.parameters().items() if value is None] == [
        *("variance", "space_decay", "time_decay")
    ]


def test_repr_is_the_expression():
    kernel = (Gneiting(interaction=0.5) + StationEffect()) * TemporalExponential(1.0)
    assert repr(kernel) == (
        "(Gneiting(interaction=0.5) + StationEffect()) * TemporalExponential(variance=1.0)"
    )


def test_bad_parameters():
    with pytest.raises(ValueError, match=r"interaction must lie in \[0, 1\]"):
        Gneiting(interaction=1.5)
    with pytest.raises(ValueError, match=r"smoothness must lie in \(0, inf\)"):
        Matern(smoothness=0)
    with pytest.raises(ValueError, match="no value for space_decay"):
        Exponential(1.0)(0.5)
    with pytest.raises(TypeError, match="priors="):
        Exponential(dist.HalfNormal())


@pytest.mark.parametrize("order", [0.25, 0.8, 2.0, 15.0])
def test_a_fixed_smoothness_is_read_from_a_table(order):
    x = np.append(0, np.geomspace(1e-12, 500, 2000))
    found = jax.jit(lambda x: Matern(1.0, 1.0, order)(x))
    np.testing.assert_allclose(found(x), matern(x, order), rtol=1e-9)
    assert found(1e9) == 0


_product_sum = jax.jit(lambda p, x, t: covariance_matrix(ProductSum(*p), x, t))


@given(st.tuples(*[st.floats(0.01, 9)] * 4, *[st.floats(0, 1)] * 3), st.integers(0, 99))
def test_the_product_sum_is_positive_definite_and_has_its_variogram(values, seed):
    coords, times = network(5, 3, seed=seed)
    matrix = np.asarray(_product_sum(values, coords, times))
    assert np.linalg.eigvalsh(matrix).min() > -1e-10
    space, space_decay, time, time_decay, interaction, space_nugget, time_nugget = values

    def variogram(h, u):
        first = space_nugget * (h > 0) - space * np.expm1(-space_decay * h)
        second = time_nugget * (u > 0) - time * np.expm1(-time_decay * u)
        kappa = interaction / max(space + space_nugget, time + time_nugget)
        return first + second - kappa * first * second

    expected = covariance(variogram, coords, times)
    np.testing.assert_allclose(matrix[0, 0] - matrix, expected, atol=1e-10)
