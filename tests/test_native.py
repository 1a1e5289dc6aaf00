"""The native core against the JAX path, which other files test against dense computations."""

import functools
import json
import os
import shutil
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path
from unittest import mock

import jax
import native_cases
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from native_cases import CASES
from reference import finite_differences

from stgp._runtime import usable_cores
from stgp.distributions import Vecchia
from stgp.kernels import Exponential, StationEffect
from stgp.solvers import BlockPlan, block_plan, vecchia_plan
from stgp.solvers.native import build, library
from stgp.solvers.points import Points
from stgp.solvers.vecchia import by_rows, by_wavefronts
from stgp.solvers.vecchia.cholesky import triangle
from stgp.solvers.vecchia.native import tables, triangular
from stgp.solvers.vecchia.neighbors import earlier_neighbors
from stgp.solvers.vecchia.weights import whitener

ROOT = Path(__file__).parents[1]

compiled = functools.cache(native_cases.compiled)


@pytest.fixture
def core(with_core):
    yield (found := library.core()).library
    found.library.stgp_set_threads(usable_cores())
    found.library.stgp_set_instructions(library.INSTRUCTIONS.index(found.note))


@pytest.mark.parametrize("name", CASES)
def test_the_core_gives_what_jax_gives_with_any_instructions_and_threads(name, core, request):
    run, found = compiled(name), []
    for level in range(len(library.INSTRUCTIONS)):
        core.stgp_set_instructions(level)
        found.append(run())
        for threads in (1, 3, 16):
            core.stgp_set_threads(threads)
            np.testing.assert_array_equal(run(), found[-1])
    request.getfixturevalue("without_core")
    jax.clear_caches()  # A network's plan is the same on both paths.
    np.testing.assert_allclose(found, [native_cases.compiled(name)()] * len(found), rtol=1e-8)


@pytest.mark.parametrize("name", ["smoother", "eleven fields", "padded"])
def test_the_gradient_is_that_of_finite_differences(name, core):
    density, make_plan = CASES[name]
    value = functools.partial(jax.jit(density), plan=make_plan())
    expected = finite_differences(value, native_cases.THETA)
    np.testing.assert_allclose(compiled(name)()[2:], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_the_sanitizers_find_nothing(core, tmp_path):
    """This also runs the loops for eight lanes, which are compiled here without AVX-512."""
    runtimes = [
        subprocess.check_output(["c++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not all(map(os.path.isfile, runtimes)):
        pytest.skip("GCC's sanitizers are not installed")
    flags = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    build.build(path := tmp_path / "sanitized.so", flags, widest="avx2")
    settings = {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    output = subprocess.check_output(
        [sys.executable, native_cases.__file__, path], env=os.environ | settings, timeout=400
    )
    for name, by_level in json.loads(output).items():
        assert len(by_level) == (1 if library.core().note == "portable" else 3)
        np.testing.assert_allclose([*by_level.values()], [compiled(name)()] * len(by_level), 1e-8)


def spoiled(plan, array, value):
    """Put a value at the end of one of a plan's arrays."""
    changed = np.array(array)
    changed.flat[-1] = value
    return jax.tree.map(lambda leaf: changed if leaf is array else leaf, plan)


@pytest.mark.parametrize("value", [-2, 10**6])
def test_an_index_out_of_range_is_an_error(core, value):
    kernel, y = Exponential(1.0, 2.0), np.ones(native_cases.ROWS)
    plan, blocks = (
        vecchia_plan(*native_cases.NETWORK, neighbors=3),
        block_plan(native_cases.LATTICE),
    )

    def density(plan):
        return Vecchia(kernel, plan, nugget=0.1).log_prob(
            y[: 1240 if isinstance(plan, BlockPlan) else None]
        )

    def draw(plan):
        return whitener(kernel, 0.1, plan).color(y)

    for function, own, array in [
        (density, plan, plan.share.layout.geometry),
        (density, plan, plan.share.sets),
        (density, blocks, blocks.slots.members),
        (draw, plan, plan.sets),
        (draw, plan, plan.pattern),
    ]:
        with pytest.raises(Exception, match="an index of the plan is out of range"):
            jax.block_until_ready(function(spoiled(own, array, value)))


def test_an_array_of_the_wrong_shape_is_an_error(core):
    matrix = np.zeros((3, 2), np.int32), np.zeros(4, np.int32), np.ones((1, 2))
    with pytest.raises(Exception, match="an array has the wrong shape"):
        jax.block_until_ready(triangular.multiply(matrix, np.ones(3)))


@pytest.mark.parametrize("make_plan", [vecchia_plan, block_plan])
def test_a_matrix_that_is_not_positive_gives_nan(core, make_plan):
    errors = Vecchia(
        Exponential(1.0, 2.0), make_plan(native_cases.LATTICE[:99]), validate_args=False
    )
    errors.nugget = -2.0
    assert np.isnan(errors.log_prob(np.ones(99)))


def test_a_plan_for_the_core_also_works_without_it(core, request):
    """As when it is unpickled on another machine."""
    plan, y = vecchia_plan(native_cases.CLUSTERS[:40], neighbors=2), native_cases.values(40)
    request.getfixturevalue("untabulated")
    slabs = vecchia_plan(native_cases.CLUSTERS[:40], neighbors=2)
    assert slabs.share.layout.slabs is not None
    expected = Vecchia(Exponential(1.0, 2.0), plan, nugget=0.1).log_prob(y)
    request.getfixturevalue("without_core")
    assert Vecchia(Exponential(1.0, 2.0), slabs, nugget=0.1).log_prob(y) == pytest.approx(expected)


@given(st.integers(1, 3), st.integers(1, 6), st.sampled_from([1e-9, 1.0, 1e7]), st.integers(0, 99))
def test_a_table_holds_every_separation(dimension, size, scale, seed):
    if not library.in_use():
        pytest.skip("the native core is not in use")
    rng = np.random.default_rng(seed)
    points = Points(scale * rng.integers(-2, 2, (20, dimension)) / 3, rng.integers(0, 3, 20) / 24)
    members, (rows, columns) = rng.integers(0, 20, (300, size, 8)), triangle(size)
    table, one, other = (
        tables.tabulate_whole(points, members),
        members[:, rows],
        members[:, columns],
    )
    found = np.moveaxis(table.offsets[:, table.entries], 0, -1)
    offsets = points.coords[one] - points.coords[other]
    errors = np.minimum(abs(found - offsets).max(axis=-1), abs(found + offsets).max(axis=-1))
    assert errors.max() <= 1e-13 * scale
    lags = abs(points.times[one] - points.times[other])
    np.testing.assert_allclose(table.lag[table.entries], lags, atol=1e-14)


def test_places_that_nearly_coincide_stay_distinct(core):
    coords = np.array([[1e6, 0.0], [1e6, 0.0], [np.nextafter(1e6, 2e6), 0.0]])
    errors = Vecchia(StationEffect(1.0), vecchia_plan(coords), nugget=1.0)
    assert errors.log_prob(np.zeros(3)) == pytest.approx(-np.log(3 * 2 * (2 * np.pi) ** 3) / 2)


@pytest.mark.parametrize("routines", [triangular, by_rows, by_wavefronts])
@pytest.mark.parametrize("make_plan", [vecchia_plan, block_plan])
def test_triangular_products_and_solves(routines, make_plan, monkeypatch, request):
    if routines is triangular:
        request.getfixturevalue("with_core")
    monkeypatch.setattr(by_wavefronts, "WINDOW", 64)
    plan, y = make_plan(native_cases.CLUSTERS[:150], neighbors=5), native_cases.values(150)
    matrix = Vecchia(Exponential(1.0, 2.0), plan, nugget=0.1)._solver().whitener()
    dense = np.zeros((150, 150))
    np.add.at(dense, (np.arange(150)[:, None], matrix.sets), matrix.weights[matrix.pattern])
    for name, expected in {
        "multiply": dense @ y,
        "multiply_transposed": y @ dense,
        "substitute": np.linalg.solve(dense, y),
        "substitute_transposed": np.linalg.solve(dense.T, y),
    }.items():
        np.testing.assert_allclose(
            jax.jit(getattr(routines, name))(matrix, y), expected, atol=1e-10
        )


@pytest.mark.parametrize(
    ("module", "name", "value", "reason"),
    [
        (build, "LIBRARY", Path("absent.so"), "was not compiled"),
        (build, "LIBRARY", Path(__file__), "could not be loaded"),
        (build, "fingerprint", lambda: "other", "source has changed"),
        (library, "_ffi_version", lambda: (0, 1), "another version of jaxlib"),
        (library, "_ffi_version", lambda: (1, 9), "another version of jaxlib"),
    ],
)
def test_a_core_that_cannot_be_used_is_reported_once(
    core, module, name, value, reason, monkeypatch
):
    monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(library, "_load", functools.cache(library._load.__wrapped__))
    with pytest.warns(UserWarning, match=f"not in use, since it.*{reason}.*Install") as caught:
        assert [library.in_use(), library.in_use()] == [False, False]
    assert len(caught) == 1


def test_the_setting(core, monkeypatch):
    monkeypatch.setattr(library, "_load", library._load.__wrapped__)
    monkeypatch.setenv("STGP_NATIVE", "portable")
    assert library.core().note == "portable"
    monkeypatch.setenv("STGP_NATIVE", "off")
    with warnings.catch_warnings(action="error"):
        assert not library.in_use()
    monkeypatch.setenv("STGP_NATIVE", "fast")
    with pytest.raises(ValueError, match="STGP_NATIVE must be 'off' or one of"):
        library.in_use()


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_a_wheel_is_built_without_a_working_compiler(compiler, tmp_path):
    for name in ("pyproject.toml", "hatch_build.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    shutil.copytree(ROOT / "src", tmp_path / "src", ignore=shutil.ignore_patterns("*.so", "*.pyc"))
    command = [sys.executable, "-m", "hatchling", "build", "--target", "wheel"]
    subprocess.run(command, check=True, cwd=tmp_path, env=os.environ | {"CXX": compiler})
    (wheel,) = tmp_path.glob("dist/*-py3-none-any.whl")
    suffixes = {Path(name).suffix for name in zipfile.ZipFile(wheel).namelist()}
    assert ".cc" in suffixes
    assert ".so" not in suffixes


@given(
    st.integers(1, 300), st.integers(1, 3), st.integers(1, 30), st.booleans(), st.integers(0, 99)
)
def test_neighbors_are_the_same_without_the_core(count, dimension, size, on_lattice, seed):
    """A saved fit builds its plan again, perhaps on another machine."""
    coords = np.random.default_rng(seed).random((count, dimension + 1))
    coords = np.round(6 * coords) / 7 if on_lattice else coords
    points = Points(coords[:, 1:], np.sort(coords[:, 0]))
    found = earlier_neighbors(points, size)
    with mock.patch.object(library, "in_use", return_value=False):
        np.testing.assert_array_equal(found, earlier_neighbors(points, size))
