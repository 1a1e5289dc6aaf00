"""Calls from a user's own threads give the serial result, and lose no warning."""

import importlib
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event

import numpy as np
import pytest
import zoo

import stgp
from stgp._threads import guarded
from stgp._warnings import warn
from stgp.inference.diagnostics import import_arviz

PATIENCE = 30  # Seconds, so that a failure in one thread cannot leave the other waiting.


@pytest.mark.parametrize("record", [False, True])
@pytest.mark.parametrize("early", [False, True])
def test_libraries_that_cross_leave_the_warnings_as_they_were(early, record, recwarn):
    """The second thread puts back the first one's filters, and may also edit the user's."""
    first_in, second_in, first_out = Event(), Event(), Event()

    @guarded
    def first():
        with warnings.catch_warnings(record=record):
            if early:
                warnings.simplefilter("ignore")
            first_in.set()
            assert second_in.wait(PATIENCE)
        first_out.set()

    @guarded
    def second():
        assert first_in.wait(PATIENCE)
        with warnings.catch_warnings():
            second_in.set()
            assert first_out.wait(PATIENCE)
            if not early:
                warnings.simplefilter("ignore")

    filters = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        for future in [pool.submit(first), pool.submit(second)]:
            future.result()
    assert warnings.filters == filters
    warn("Still heard.")
    assert [str(one.message) for one in recwarn] == ["Still heard."]


def test_a_call_that_is_alone_keeps_the_filters_that_it_adds():
    guarded(warnings.filterwarnings)("ignore", "Added by an import")
    assert warnings.filters[0][1].pattern == "Added by an import"


def test_a_warning_is_heard_while_another_thread_imports_arviz(monkeypatch):
    ignoring, warned, import_module = Event(), Event(), importlib.import_module

    def slow_import(name, *others):
        if name != "arviz":
            return import_module(name, *others)
        with warnings.catch_warnings(action="ignore"):
            ignoring.set()
            return warned.wait(PATIENCE)

    monkeypatch.setattr(importlib, "import_module", slow_import)
    with pytest.warns(UserWarning, match="Not converged"), ThreadPoolExecutor(2) as pool:  # noqa: PT031
        imported = pool.submit(import_arviz.__wrapped__)  # Past its cache.
        assert ignoring.wait(PATIENCE)
        wait([pool.submit(warn, "Not converged.")], timeout=0.2)
        warned.set()
        assert imported.result()


@pytest.mark.slow
def test_users_threads_give_the_serial_result():
    def predict(table):
        model = stgp.Regression("pm10 ~ scale(wind) + kind", coords=("lon", "lat"))
        fit = model.fit(table, sampler="mode", progress=False)
        return fit.predict(table, draws=5, progress=False).draws

    # Made here, since pandas swaps the filters too, and only stgp's own calls are guarded.
    tables = [zoo.network()[start:] for start in (0, 2, 4, 6)]
    predict(tables[0])
    filters, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            found = list(pool.map(predict, tables[1:]))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == filters
    np.testing.assert_allclose(found[1], predict(tables[2]))
