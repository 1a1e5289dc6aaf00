"""``stgp doctor``."""

import jax

from stgp import doctor
from stgp.cli import main
from stgp.solvers.native import library


def test_it_reports_and_passes(capsys):
    assert main(["doctor"]) == 0
    report, warned = capsys.readouterr()
    assert not warned or not library.in_use()
    assert f"jax {jax.__version__}" in report
    assert ("Native core: in use" in report) == library.in_use()
    assert "Density: right" in report
    assert "Gradient: right" in report


def test_it_fails_on_a_wrong_gradient(capsys, monkeypatch):
    density = doctor._density

    def wrong(parameters, *data):
        return density(1.000001 * parameters - jax.lax.stop_gradient(parameters) / 1e6, *data)

    monkeypatch.setattr(doctor, "_POINTS", 30)
    monkeypatch.setattr(doctor, "_density", wrong)
    assert main(["doctor"]) == 1
    report = capsys.readouterr().out
    assert "Density: right" in report
    assert "Gradient: WRONG" in report
