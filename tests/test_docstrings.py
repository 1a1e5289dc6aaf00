"""The API reference comes from the docstrings, so they have to be whole, and their examples run."""

import doctest
import inspect
import re

import pytest
from matplotlib import pyplot
from numpydoc.docscrape import NumpyDocString
from public import public_calls

CALLS = public_calls()
WITH_EXAMPLES = [name for name, call in CALLS.items() if ">>>" in (call.__doc__ or "")]
MAIN = """
    DNNGP RuralUrban CovariateMixture MarkovCube MultiSource Downscaler TrendBasis MultiPollutant
    Variant load read_table Fit.predict Fit.cohort Fit.check Prediction.aggregate Prediction.score
    data.grid data.join_stations evaluation.cross_validate plots.maps kernels.Kernel
    distributions.Vecchia inference.sample_posterior inference.sample_gibbs
"""


def sections(name):
    return NumpyDocString(inspect.getdoc(CALLS[name]) or "")


def is_called_by_users(call):
    """Warnings, and classes that only stgp makes, list their attributes instead."""
    return not inspect.isclass(call) or not (
        issubclass(call, Warning) or "Users do not create" in " ".join(call.__doc__.split())
    )


@pytest.mark.parametrize("name", CALLS)
def test_it_gives_its_arguments_its_result_and_its_errors(name):
    call, found = CALLS[name], sections(name)
    assert found["Summary"]
    if not is_called_by_users(call):
        return
    signature = inspect.signature(call)
    listed = [own.strip("\\* ") for p in found["Parameters"] for own in p.name.split(",")]
    assert sorted(listed) == sorted(set(signature.parameters) - {"self", "cls"})
    assert all(parameter.desc and parameter.type for parameter in found["Parameters"])
    if not inspect.isclass(call) and signature.return_annotation not in (None, "None"):
        assert found["Returns"]
    body = call.__init__ if inspect.isclass(call) else call
    if inspect.isfunction(body := inspect.unwrap(body)) and body.__code__.co_filename[0] != "<":
        raised = set(re.findall(r"raise (\w+Error)", inspect.getsource(body)))
        assert raised - {"NotImplementedError"} <= {error.type for error in found["Raises"]}


def test_the_main_calls_have_examples():
    assert not {f"stgp.{name}" for name in MAIN.split()} - set(WITH_EXAMPLES)


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(CALLS[name]), {}, name, None, 0)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    result = doctest.DocTestRunner(optionflags=flags, verbose=False).run(example)
    pyplot.close("all")
    assert result.attempted
    assert not result.failed
