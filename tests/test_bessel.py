import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from stgp.kernels import bessel_k
from stgp.kernels.matern import matern_correlation


def test_agrees_with_scipy_over_the_stated_range():
    order = np.array([0, 1e-6, 0.05, 0.3, 0.5, 1, 1.5, 2, 2.7, 4, 7.5, 12, 20, 35, 50])[:, None]
    x = np.geomspace(1e-10, 600, 300)
    expected = special.kv(order, x)
    finite = np.isfinite(expected)
    assert finite.mean() > 0.9
    np.testing.assert_allclose(np.array(bessel_k(order, x))[finite], expected[finite], rtol=1e-10)


@given(st.floats(-20, 20, allow_subnormal=False), st.floats(-8, 2.7))
def test_agrees_with_scipy_anywhere(order, exponent):
    x = 10**exponent
    np.testing.assert_allclose(bessel_k(order, x), special.kv(order, x), rtol=1e-10)


def test_derivatives():
    order, x = (a.ravel() for a in np.meshgrid([0.2, 0.5, 1, 3.3], [1e-3, 0.4, 2, 30]))
    by_order, by_x = jax.vmap(jax.grad(bessel_k, (0, 1)))(order, x)
    difference = (special.kv(order + 1e-5, x) - special.kv(order - 1e-5, x)) / 2e-5
    np.testing.assert_allclose(by_order, difference, rtol=1e-6)
    np.testing.assert_allclose(by_x, special.kvp(order, x), rtol=1e-9)


def test_limits():
    assert bessel_k(1.0, 0.0) == np.inf
    assert bessel_k(1.0, 1e4) == 0


@pytest.mark.parametrize("order", [0.3, 1.0, 1.7, 9.0])
def test_the_table_for_an_estimated_smoothness(order):
    x = np.append(0.0, np.geomspace(1e-6, 60, 9000))

    def expected(order, scale=1.0):
        z = scale * x[1:]
        return np.append(1.0, 2 * (z / 2) ** order * special.kv(order, z) / special.gamma(order))

    def total(order, scale):
        return matern_correlation(scale * x, order).sum()

    np.testing.assert_allclose(jax.jit(matern_correlation)(x, order), expected(order), 0, 1e-8)
    by_order = expected(order + 1e-5) - expected(order - 1e-5)
    by_scale = expected(order, 1 + 1e-5) - expected(order, 1 - 1e-5)
    found = jax.jit(jax.grad(total, (0, 1)))(order, 1.0)
    np.testing.assert_allclose(found, [by_order.sum() / 2e-5, by_scale.sum() / 2e-5], rtol=1e-5)
