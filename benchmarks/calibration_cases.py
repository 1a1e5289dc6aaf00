"""The models that calibration.py checks. Each case gives a model, a table and the fit's options.

Nothing that defines a model may depend on the readings, so every prior is given, and neighbour sets
are simple or whole. The tables' own readings only give the simulation its shape.
"""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from tables import PLANTED

import stgp
from stgp.data.transforms import BoxCox
from stgp.engine import choice, readings, search
from stgp.engine.bound import Bound
from stgp.inference import metropolis
from stgp.inference.proposal import Proposal
from stgp.kernels import (
    Exponential,
    Gneiting,
    StationEffect,
    TemporalExponential,
    TemporalMatern,
    TemporalTaper,
)

SHARED = {"formula": "y ~ z", "coords": ("east", "north"), "time": "day"}
STOPPING = {"chains": 2, "target_ess": 100}
FIXED = {"chains": 1, "draws": 400}
LONG = {"chains": 1, "draws": 2000}  # Ranks need unrelated draws, and its chain is slow to mix.


def network(stations, days):
    rng = np.random.default_rng(0)
    day, site = np.divmod(np.arange(stations * days), stations)
    east, north, weight = rng.random((3, stations))[:, site]
    columns = {"east": east, "north": north, "weight": weight, "day": day, "site": site}
    table = pd.DataFrame(columns | {"z": rng.normal(size=len(day)), "y": 1 + rng.random(len(day))})
    return table.drop(index=[stations + 1]).reset_index(drop=True)  # A missing reading.


def priors(**medians):
    """Log-normal priors with these medians, and normal ones for the coefficients."""
    positive = {name: dist.LogNormal(np.log(median), 0.5) for name, median in medians.items()}
    return positive | {"Intercept": dist.Normal(1.0, 0.5), "z": dist.Normal(0.0, 0.5)}


def dnngp(options=None, **own):
    chosen = priors(variance=0.6, space_decay=3, time_decay=1, station_variance=0.2)
    chosen |= priors(static_variance=0.2, static_space_decay=3) | {"interaction": dist.Beta(3, 3)}
    chosen |= {} if own.get("family") in ("poisson", "binomial") else priors(nugget=0.2)
    model = stgp.DNNGP(**SHARED, priors=chosen, neighbors=4, neighbor_sets="simple", **own)
    table = network(6, 8)
    return model, table.assign(y=np.floor(4 * table["y"])), options or {}


def blocks():
    """A spatial model with an anisotropic kernel. Its blocks do not depend on the readings."""
    own = {"kernel": stgp.kernels.Anisotropic(stgp.kernels.Exponential()), "time": None}
    own |= {"priors": priors(variance=0.6, space_decay=3, nugget=0.2), "neighbor_sets": "blocks"}
    return stgp.DNNGP(**SHARED | own, neighbors=5), network(80, 2)[:80], STOPPING


def rural_urban():
    chosen = priors(variance=0.6, space_decay=3, time_decay=0.5, nugget=0.2)
    chosen |= priors(urban_variance=0.6, urban_space_decay=6, urban_time_decay=0.5)
    return stgp.RuralUrban(**SHARED, priors=chosen, weight="weight"), network(5, 8), STOPPING


def mixture(neighbors=None, size=(4, 8)):
    chosen = priors(variance=0.6, space_decay=3, time_decay=0.5, nugget=0.2)
    chosen |= priors(static_variance=0.2, static_space_decay=3)
    model = stgp.CovariateMixture(**SHARED, priors=chosen, covariance="~ z", neighbors=neighbors)
    return model, network(*size), FIXED | {"draws": 200}


def alternating_mixture():
    search._READINGS_PER_EFFECT = 1  # "auto" alternates only on far larger data.
    return mixture(neighbors=10, size=(3, 4))


def cube():
    chosen = priors(regional_variance=0.5, temporal_variance=0.5, interaction_variance=0.3)
    chosen |= priors(local_variance=0.5, nugget=0.2, local_spread=0.5, nugget_spread=0.5)
    table = network(20, 3)
    table[["east", "north"]] = np.random.default_rng(1).random((len(table), 2))
    return stgp.MarkovCube(**SHARED, priors=chosen, regions=(2, 2), flat=0.0), table, STOPPING


def multi_source(exact=False):
    """The linearised model is exact only without multi-day readings."""
    table, other = network(4, 6), "aggregate" if exact else "indoor"
    chosen = priors(variance=0.3, space_decay=4, time_decay=0.5, nugget=0.1)
    chosen |= priors(**{f"{other}_nugget": 0.1}) | ({} if exact else priors(household_variance=0.1))
    chosen |= {f"{other}_slope": dist.Normal(1.0, 0.3), f"{other}_intercept": dist.Normal(0.0, 0.3)}
    second = table["site"] > 1
    table["source"] = np.where(second, other, "outdoor")
    if exact:
        table["reading"] = (10 * table["site"] + table["day"] // 3).where(second)
        table["y"] = table["y"].mask(second, table["reading"])
        table["site"] = np.nan
    own = {"knots": (0, 0), "taper": 3, "smoothness": 1.5, "linearize": not exact}
    return stgp.MultiSource(**SHARED, priors=chosen, **own), table, FIXED if exact else STOPPING


def observe(table, values):
    """A table with limits reports those in place of the readings that fall below them."""
    if "limit" not in table:
        return table.assign(y=values)
    return table.assign(y=np.maximum(values, table["limit"]), below=values < table["limit"])


def censored():
    """The readings come from the model without limits. About a third fall below theirs."""
    model, table, options = dnngp(FIXED, censored="below")
    return model, table.assign(limit=0.5), options | {"generating": dnngp(latent=True)[0]}


def binomial():
    model, table, options = dnngp(FIXED, family="binomial", trials="trials")
    return model, table.assign(trials=8), options


def variant(solver):
    """Two weighted fields, groups, and noise that a covariate sets. Kronecker takes one field."""
    time = {"kronecker": TemporalMatern(smoothness=1.5), "banded": TemporalTaper(3)}.get(solver)
    kernel = Exponential() * (time or TemporalExponential())
    kernel = Gneiting(interaction=0.5) if solver in ("dense", "vecchia") else kernel
    second = Exponential(space_decay=6.0, name="second") * TemporalExponential(1.0, 0.5)
    second = second * TemporalTaper(3) if solver == "banded" else second

    def program(data):
        total = data.process("field", kernel) + data.groups("own", "network")
        nugget = data.positive("nugget", 0.2)
        if solver != "kronecker":
            total += data["weight"] * data.process("second", second)
            nugget *= jnp.exp(numpyro.sample("noise_slope", dist.Normal(0.0, 0.5)) * data["z"])
        data.observe_gaussian(total, nugget)

    table, joined = network(5, 8), solver in ("dense", "state_space", "banded")
    table = table.assign(network=table["site"] % 3, label=(10 * table["site"] + table["day"] // 3))
    table = table.assign(label=table["label"].where(table["site"] > 2))
    table["y"] = table["y"].mask(table["label"].notna() & joined, table["label"])
    chosen = priors(variance=0.6, space_decay=3, nugget=0.2, own_variance=0.2)
    chosen |= {} if solver == "banded" else priors(time_decay=0.5)
    chosen |= {} if solver == "kronecker" else priors(second_variance=0.6)
    own = {"program": program, "columns": ["weight", "z"], "solver": solver, "neighbors": 40}
    model = stgp.Variant(**SHARED, priors=chosen, **own, reading="label" if joined else None)
    return model, table, STOPPING


def splines():
    """The multi-source trend, in space, over the year and in both."""
    table = network(9, 6)
    table = table.assign(day=61 * table["day"] + 6 * table["site"], source="outdoor")
    chosen = priors(nugget=0.1, spatial_variance=0.3, annual_variance=0.3)
    chosen |= priors(interaction_space_variance=0.05, interaction_time_variance=0.05)
    own = {"short_range": False, "interaction": True, "knots": (5, 4)}
    model = stgp.MultiSource(**SHARED, priors=chosen, **own).as_variant()
    # The planes' prior would follow the readings' sd, so that is fixed here.
    model._settings = model._settings._replace(scale=(1.0, 0.3))
    return model, table.assign(reading=np.nan), STOPPING


TERMS = {
    "smooths": "s(u, k=5) + s(day, cyclic=4, k=4, by=kind) + s(east, u, k=6) + offset(weight)",
    "groups": "(1 | kind) + (1 | batch) + (0 + u | site)",
    "varying": "vary(z, over='space') + vary(1, over='time') + vary(z, over='space-time')",
}


def fix_scales():
    """The default priors' scales would follow the readings."""
    scales = Bound.scales

    def fixed(bound, seen=True):
        found, coefficients = scales(bound, seen)
        return found._replace(sd=np.array(0.1), variance=np.array(1.0)), coefficients

    Bound.scales = fixed


def terms(name, options=None, kind=stgp.DNNGP, **own):
    """The centre of Box-Cox would follow the readings too."""
    fix_scales()
    readings._FEW_EFFECTS = 2  # Small groups then take the path of large ones.
    BoxCox.learn = lambda *_: BoxCox(0.5, 0.0, 1.0)
    table, rng = network(6, 8), np.random.default_rng(2)
    table = table.assign(u=rng.normal(size=len(table)), batch=rng.integers(9, size=len(table)))
    table = table.assign(
        kind=np.array(["a", "b", "c"])[table["site"] % 3], known=0.3 * table["weight"]
    )
    chosen = priors(nugget=0.2)
    chosen |= {f"kind[T.{level}]": dist.Normal(0.0, 0.5) for level in "bc" if name == "smooths"}
    if kind is stgp.DNNGP:
        kernel = Exponential(space_decay=3.0) * TemporalExponential(1.0, 0.5) + StationEffect()
        own |= {"kernel": kernel, "neighbors": 4, "neighbor_sets": "simple"}
        chosen |= priors(variance=0.3, station_variance=0.1)
    else:
        chosen = cube()[0]._priors | chosen
    if own.get("transform"):  # Hardly any reading then falls below 0.
        chosen = priors(variance=0.02, station_variance=0.01, nugget=0.01)
        chosen |= dict.fromkeys(["Intercept", "z"], dist.Normal(0.0, 0.1))
        chosen |= {"boxcox_power": dist.Uniform(0.0, 0.6)}
    formula = f"y ~ z + {TERMS.get(name, name)}"
    return kind(**SHARED | {"formula": formula}, priors=chosen, **own), table, options or STOPPING


def station_priors():
    return priors(static_variance=0.2, static_space_decay=3, station_variance=0.2, nugget=0.2)


def local():
    """The default with its local field, in layered sets. Noise by station follows the readings."""
    model, table, _ = dnngp()
    chosen = priors(local_variance=0.3, drift_variance=0.2, local_time_decay=0.2) | model._priors
    return stgp.DNNGP(**SHARED, priors=chosen, neighbors=8), table, STOPPING


def downscaler(alternating=False):
    table = network(5, 6).assign(x=np.random.default_rng(3).normal(size=29))
    chosen = station_priors() | priors(variance=0.6, space_decay=3, time_decay=1)
    chosen |= priors(slope_variance=0.2, slope_space_decay=3, slope_time_decay=0.5)
    chosen |= priors(slope_static_variance=0.2, slope_static_space_decay=3)
    chosen |= {"interaction": dist.Beta(3, 3), "x": dist.Normal(1.0, 0.3)}
    model = stgp.Downscaler(**SHARED, priors=chosen, proxy="x", neighbors=28)
    if not alternating:
        return model, table, STOPPING
    search._READINGS_PER_EFFECT, choice._FEW_ROWS = 1, 0  # As on large data, but with whole sets.
    return model, table, FIXED | {"draws": 200}


def trend_basis():
    """The trends are given, since those that a fit finds follow the readings."""
    fix_scales()
    table = network(5, 6).assign(f=lambda t: np.sin(t["day"]), g=lambda t: np.cos(t["day"] / 2))
    chosen = station_priors() | priors(variance=0.3, space_decay=3, time_decay=1)
    chosen |= priors(loading_1_variance=0.3, loading_2_variance=0.3)
    own = {"trends": ["f", "g"], "loadings": "~ weight"}
    return stgp.TrendBasis(**SHARED, priors=chosen, **own), table, STOPPING


def multi_pollutant():
    """Two pollutants share half their points. Standardising would follow the readings."""
    table = network(4, 5)
    table = pd.concat([table[:14].assign(gas="a"), table[7:].assign(gas="b")], ignore_index=True)
    table["y"] += 0.3 * np.sin(table.index)
    medians = {"regional_space_decay": 1, "local_space_decay": 8, "static_space_decay": 3}
    medians |= {"regional_time_decay": 0.3, "local_time_decay": 1, "nugget_a": 0.1, "nugget_b": 0.2}
    scales = "regional", "local", "static"
    medians |= {f"{scale}_variance_{gas}": 0.3 for scale in scales for gas in "ab"}
    chosen = {name: prior for name, prior in priors(**medians).items() if name in medians}
    chosen |= {f"C(gas)[{gas}]": dist.Normal(1.0, 0.5) for gas in "ab"}
    own = {"pollutant": "gas", "transform": {"a": None, "b": "log"}, "standardize": False}
    model = stgp.MultiPollutant(**SHARED | {"formula": "y ~ 1"}, priors=chosen, **own)
    return model, table, FIXED | {"draws": 200}


def planted():
    """The DNNGP, with the proposal's density left out of Metropolis's ratio."""

    class Flat(Proposal):
        def log_prob(self, positions):
            return np.zeros(len(positions))

    call = metropolis.IndependentChains._call

    def without_density(chains, size):
        proposal, chains.settings = chains.settings, Flat(*chains.settings)
        found, chains.settings = call(chains, size), proposal
        return found

    metropolis.IndependentChains._call = without_density
    return dnngp({"sampler": "metropolis", "chains": 2, "draws": 150})


CASES = {
    "dnngp": dnngp,
    "dnngp-nuts": lambda: dnngp({"sampler": "nuts", "chains": 1, "draws": 150}),
    "dnngp-latent": lambda: dnngp(FIXED, latent=True),
    "dnngp-poisson": lambda: dnngp(FIXED, family="poisson"),
    "dnngp-student": lambda: dnngp(LONG, family="student_t"),
    "dnngp-binomial": binomial,
    "dnngp-censored": censored,
    "dnngp-blocks": blocks,
    "rural-urban": rural_urban,
    "mixture": mixture,
    "mixture-alternating": alternating_mixture,
    "cube": cube,
    "multi-source": multi_source,
    "multi-source-exact": lambda: multi_source(exact=True),
    "splines": splines,
    **{
        f"variant-{solver}": functools.partial(variant, solver)
        for solver in ("dense", "state_space", "kronecker", "banded", "vecchia")
    },
    **{name: functools.partial(terms, name) for name in TERMS},
    "noise": lambda: terms("1", noise="~ u + (1 | site)", error="known"),
    "boxcox": lambda: terms("1", transform="boxcox"),
    "latent-terms": lambda: terms(
        "s(u, k=5) + (1 | batch) + vary(z, over='space-time')", LONG, latent=True, noise="~ u"
    ),
    "latent-boxcox": lambda: terms("1", FIXED, latent=True, transform="boxcox"),
    "cube-terms": lambda: terms(
        "s(u, k=5) + (1 | batch)", kind=stgp.MarkovCube, regions=(2, 1), flat=0.0
    ),
    "dnngp-local": local,
    "downscaler": downscaler,
    "downscaler-alternating": lambda: downscaler(alternating=True),
    "trend-basis": trend_basis,
    "multi-pollutant": multi_pollutant,
    PLANTED: planted,
}
