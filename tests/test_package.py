"""The layers, the public surface, and working in any import order."""

import ast
import doctest
import graphlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

import stgp

CHAINS = {"stgp.inference.runner", "stgp.inference.nuts", "stgp.inference.metropolis"}

# From the bottom up: what each layer must not import, besides the layers above it.
LAYERS = {
    "data": {"jax", "numpyro"},
    "kernels": {"stgp.data", "numpyro", "pandas"},
    "solvers": {"numpyro", "pandas"},
    "distributions": {"pandas"},
    "inference": {"pandas"},
    "results": set(),
    "engine": CHAINS,
    "workflow": CHAINS,
    "models": CHAINS,
    "simulate": {"stgp.inference"},
    "evaluation": {"stgp.solvers"},
    "plots": {"stgp.solvers"},
}

# Released names. A release may add to these, and never remove one.
RELEASED = {
    "": "DNNGP ConvergenceWarning CovariateMixture ExactGP ExtrapolationWarning Fit MarkovCube "
    "MultiSource Prediction PredictiveProcess Regression RuralUrban Variant VariantData "
    "__version__ load read_table Downscaler MultiPollutant TrendBasis",
    "data": "CyclicSpline ThinPlateSpline example_network expand_readings lonlat_to_km "
    "scale_density tensor_basis weekly_means grid points_in_polygons join_stations wide_to_long "
    "Trends sample_raster distance_to",
    "datasets": "de_pm10_2005 eu_pm10_day ny_grid ny_ozone satellite_temps "
    "eu_pm10_2005 mesa_nox southeast_pm25",
    "kernels": "Exponential Gneiting Kernel Matern Mixture Parameter Product StationEffect Sum "
    "Anisotropic ProductSum TemporalExponential TemporalMatern TemporalTaper TemporalPeriodic "
    "bessel_k",
    "solvers": "AdaptivePlan NetworkPlan VecchiaPlan adaptive_plan covariance_matrix "
    "network_plan vecchia_plan BandedPlan Structure banded_plan car_structure "
    "random_walk_structure BlockPlan block_plan",
    "distributions": "Kronecker StateSpace StateSpaceRegression Vecchia VecchiaRegression "
    "Banded BandedRegression IntrinsicCAR KroneckerInteraction RandomWalk",
    "inference": "COMPOSED ConjugateBlock ConvergenceWarning MetropolisBlock NutsBlock Samples "
    "find_mode sample_gibbs sample_posterior",
    "evaluation": "covariate_effects holdout_table linearization_error local_average "
    "split_variogram validation_statistics compare cross_validate variogram",
    "plots": "correlation_curves correlation_map correlation_surface residual_series residuals "
    "split_variogram station_series calibration maps station_map variogram effects",
    "simulate": "dnngp_cube dnngp_network mixture_network rural_urban_grid rural_urban_network "
    "cube_field cube_swaths multi_source_network",
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    above = [*list(LAYERS)[list(LAYERS).index(layer) + 1 :], "demo", "doctor", "cli"]
    banned = tuple(f"{name}." for name in LAYERS[layer] | {f"stgp.{name}" for name in above})
    paths = list((Path(stgp.__file__).parent / layer).rglob("*.py"))
    assert paths
    assert not [(p.name, n) for p in paths for n in imports(p) if f"{n}.".startswith(banned)]


def test_no_imports_form_a_circle():
    """Imports for types alone count too."""
    root = Path(stgp.__file__).parents[1]
    paths = {".".join(p.relative_to(root).with_suffix("").parts): p for p in root.rglob("*.py")}
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    needs = {
        name: {n if n in paths else n.rpartition(".")[0] for n in imports(path)} & paths.keys()
        for name, path in paths.items()
    }
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(paths) > 200


@pytest.mark.parametrize("package", [*LAYERS, "cli"])
def test_no_package_reads_anothers_private_attributes(package):
    paths = (Path(stgp.__file__).parent / package).rglob("*.py")
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    own, read = {"_replace", "_asdict", "_fields"}, set()
    for node in nodes:
        match node:
            case ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                own.add(name)
            case ast.Attribute(attr=name, value=owner) if name[0] == "_" and name[1] != "_":
                is_own = ast.unparse(owner) in ("self", "cls", "super()")
                (own if is_own else read).add(name)
    assert not read - own


@pytest.mark.parametrize("package", RELEASED)
def test_released_names_stay_public(package):
    module = getattr(stgp, package) if package else stgp
    assert set(RELEASED[package].split()) <= set(module.__all__) <= set(dir(module))


def test_docstring_example():
    failed, attempted = doctest.testmod(stgp.kernels.base)
    assert attempted
    assert not failed


# Two likelihoods, one of them in a loop, beside a batched LAPACK call, with many calls in flight:
# each of these has hung or crashed XLA's CPU runtime when devices were used without care.
STRESS = """
import jax, jax.numpy as jnp, numpy as np
from stgp.distributions import Vecchia
from stgp.kernels import Exponential
from stgp.solvers import vecchia_plan

rng = np.random.default_rng(0)
plan, y = vecchia_plan(rng.random((3000, 2)), neighbors=2), rng.normal(size=3000)

def total(t, plan):
    one = lambda variance: Vecchia(Exponential(variance, 3.0), plan, nugget=0.1).log_prob(y)
    batch = jnp.linalg.cholesky(t * jnp.ones((100, 1, 1)) * jnp.eye(50))
    return jax.lax.map(one, t * jnp.arange(1.0, 3.0)).sum() + one(3 * t) + batch.sum()

gradient = jax.jit(jax.grad(total))
print(plan.devices, float(sum([gradient(1 + i / 100, plan) for i in range(80)])))
"""


@pytest.mark.slow
def test_any_import_order_gives_the_same_result(with_core):
    def run(first, core):
        inherited = {k: v for k, v in os.environ.items() if k != "PJRT_NPROC"}
        output = subprocess.check_output(
            [sys.executable, "-c", first + STRESS],
            env=inherited
            | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
            | {"STGP_NATIVE": core},
            timeout=200,
        )
        return [float(word) for word in output.split()]

    orders = "import stgp", "import blackjax, jax; jax.devices()"
    shared, alone = (run(first, "off") for first in orders)
    assert (shared[0], alone[0]) == (2, 1)
    assert shared[1] == pytest.approx(alone[1], rel=1e-10)
    early, late = (run(first, "on") for first in orders)
    assert early == late == pytest.approx([1, alone[1]], rel=1e-10)
