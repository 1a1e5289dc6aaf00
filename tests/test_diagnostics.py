"""R-hat and the effective sample sizes, against ArviZ's."""

import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

from stgp.inference.diagnostics import diagnose, import_arviz


def awkward(chains, length):
    """Draws (chain, draw, parameter) that take every branch of the estimators."""
    rng = np.random.default_rng(length)
    noise = rng.normal(size=(chains, length, 8))
    columns = [lfilter([1.0], [1.0, -lag], noise, axis=1) for lag in (-0.9, 0.0, 0.6, 0.99)]
    number = np.arange(chains)[:, None, None]
    held = np.maximum.accumulate(np.arange(length) * (rng.random(length) < 0.5))
    # Powers of two, since ArviZ 0.23 interpolates between equal draws, which can round others.
    ties = 2.0 ** np.round(noise), 2.0 ** np.round(8 * noise[:, held]), 1.0 * (noise > 0)
    apart = noise + number, noise * 3.0**number, noise + np.linspace(0, 3, length)[:, None]
    missing = noise[..., :1].copy()
    missing[0, length // 2] = np.nan
    constant, stuck = np.ones_like(missing), np.ones_like(missing) * 2.0**number
    return np.concatenate([*columns, *ties, *apart, missing, constant, stuck], axis=2)


def by_arviz(draws):
    arviz = import_arviz()
    compared = draws if len(draws) > 1 else draws[0, draws.shape[1] % 2 :].reshape(2, -1)
    with warnings.catch_warnings(action="ignore"):
        return (
            arviz.rhat(compared, method="rank"),
            arviz.ess(draws, method="bulk"),
            arviz.ess(draws, method="tail", prob=(0.05, 0.95)),
        )


@pytest.mark.parametrize("chains", [1, 2, 4])
@pytest.mark.parametrize("length", [8, 11, 50, 333])
def test_they_are_arvizs(chains, length):
    draws = awkward(chains, length)
    expected = np.array([by_arviz(draws[..., index]) for index in range(draws.shape[2])], float)
    found = np.transpose(diagnose(draws))
    # Chains that never move have no variance but rounding error, and R-hat is then any huge number.
    np.testing.assert_allclose(np.minimum(found, 1e9), np.minimum(expected, 1e9), rtol=1e-9)


def test_parameters_are_judged_alike_in_any_company(monkeypatch):
    draws = awkward(2, 50)
    together = diagnose(draws)
    monkeypatch.setattr("stgp.inference.diagnostics._CELLS", 300)
    np.testing.assert_allclose(diagnose(draws), together, rtol=1e-12)


def test_what_cannot_be_judged_fails():
    draws = awkward(2, 50)
    assert diagnose(draws).failing(1)[-3:].all()
    assert diagnose(draws[:, :7]).failing(1).all()
    assert np.isnan(diagnose(draws, tail=False).ess_tail).all()
    assert diagnose(draws[..., :0]).r_hat.shape == (0,)
