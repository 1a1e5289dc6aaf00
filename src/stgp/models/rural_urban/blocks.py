"""Block Gibbs with fixed decays, after the appendix of Sahu, Gelfand and Holland (2006).

Each field is diagonalised once. In its own basis it can be integrated out at no cost, so its step
moves the variances and draws the coefficients without it, and then draws it whole. The other field
is held in units of its standard deviation, which lets its variance move too.

That basis needs a full grid with even noise. So a station's values are scaled to its largest count,
and a cell with a smaller count, or none, is treated as a noisier view of a complete value.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import Distribution

from stgp.engine.bound import Bound
from stgp.engine.coefficients import Coefficients
from stgp.engine.gaussian import sample_program
from stgp.engine.readings import Inputs, processes
from stgp.engine.running import replay
from stgp.inference import ConjugateBlock, MetropolisBlock
from stgp.inference.blocks import Block, State
from stgp.inference.gibbs import Gibbs
from stgp.inference.target import make_target
from stgp.models.rural_urban.columns import Columns, by_site
from stgp.solvers import NetworkPlan, network_plan
from stgp.solvers.compiling import Effort
from stgp.solvers.network.kronecker import MAX_TIMES, Spectrum, diagonalize, factors
from stgp.solvers.network.separable import separate
from stgp.solvers.vecchia.effects import integrate_gram

VARIANCES = ("variance", "urban_variance")


class Data(NamedTuple):
    """What every Gibbs block is given. Grids are (times, sites)."""

    priors: dict[str, Distribution]
    fixed: dict[str, float]
    coefficients: Coefficients
    spectra: list[Spectrum]  # At variance 1.
    design: jax.Array  # (effects, times, sites), and zero in missing cells.
    rotated: list[jax.Array]  # The design in each field's basis.
    share: jax.Array  # Each cell's count over its station's largest.


def build_gibbs(model: Bound, columns: Columns) -> Gibbs:
    inputs, plan = model.inputs, network_plan(*model.points)
    _check(model, columns, plan)
    data, y = _prepare(inputs, plan)
    target, position = make_target(sample_program, inputs)
    start = target.values(position, list(data.priors))
    count = len(data.spectra)
    start |= {
        "_y": y,
        "_complete": y,
        "_unit_fields": np.zeros((count, *y.shape)),
        "_rotated": np.zeros((count, *y.shape)),
        "_effects": np.zeros(len(data.design)),
        "coefficients": np.zeros(len(data.coefficients.free)),
    }
    blocks: list[Block] = []
    for index in range(count):
        blocks.append(ConjugateBlock(_ROTATE[index]))
        # Given the background's shape, its variance is known too well to be worth moving.
        moved = [name for name in (*VARIANCES[index:], "nugget") if name in data.priors]
        if moved:
            supports = {name: data.priors[name].support for name in moved}
            blocks.append(MetropolisBlock(supports, _DENSITY[index], repeats=3))
        blocks.append(ConjugateBlock(_DRAW[index]))
    return Gibbs((*blocks, ConjugateBlock(complete)), data, start, patience=4, effort=Effort.SOME)


def _check(model: Bound, columns: Columns, plan: NetworkPlan) -> None:
    instead, known = "or use sampler='auto'", model.structure.known
    if added := model.encoder.additions():
        raise ValueError(f"Gibbs cannot take {added[0]}. Leave it out, {instead}.")
    if "station_variance" in known:
        raise ValueError(f"Gibbs has no station effects. Leave them out, {instead}.")
    if free := [name for name in model.structure.parameters if name not in (*VARIANCES, "nugget")]:
        raise ValueError(f"Gibbs needs fixed decays. Give {free} values in priors, {instead}.")
    if not (
        model.structure.is_separable and set(VARIANCES[: model.structure.changing]) <= {*known}
    ):
        raise ValueError(
            f"Gibbs needs one separable kernel for each field. Change them, {instead}."
        )
    if sampled := [model.encoder.design.names[i] for i in model.inputs.latent.coefficients.sampled]:
        raise ValueError(f"Gibbs needs normal priors for {sampled}. Change them, {instead}.")
    if plan.repeats or len(plan.calendar) > MAX_TIMES:
        raise ValueError(
            f"Gibbs takes at most {MAX_TIMES:,} times, and one row for each site and time. "
            f"Average the rows, as stgp.data.weekly_means does, {instead}."
        )
    if columns.weight is not None:
        by_site(model.encoder.table[columns.weight], np.asarray(plan.site), "Gibbs")


@eqx.filter_jit
def _prepare(inputs: Inputs, plan: NetworkPlan) -> tuple[Data, jax.Array]:
    setting, table, coefficients = inputs.setting, inputs.table, inputs.latent.coefficients
    ones = dict.fromkeys((*VARIANCES, "nugget"), 1.0)
    unit = replay(setting._replace(priors=setting.priors | ones), table, {})
    fields, rows = processes(unit, setting, table), len(table.times)
    counts = plan.to_grid(1 / jnp.full(rows, unit.nugget))
    scale = jnp.sqrt(counts.max(axis=0))
    spectra = [
        diagonalize(*factors(separate(kernel), plan, scale.at[plan.site].set(weight) * scale))
        for kernel, weight in fields
    ]
    design = jnp.moveaxis(plan.to_grid(table.design @ coefficients.root), 2, 0) * scale
    rotated = [spectrum.rotate(design) for spectrum in spectra]
    share = counts / counts.max(axis=0)
    y = plan.to_grid(inputs.y - table.design @ coefficients.center) * scale
    priors = replay(setting, table, {}).priors
    fixed = {name: value for name, value in setting.program.fixed.items() if name in ones}
    return Data(priors, fixed, coefficients, spectra, design, rotated, share), y


def rotate(index: int, key: jax.Array, state: State, data: Data) -> State:
    """Take the residuals of the regression, and the other field, to one field's basis."""
    residuals = state["_complete"] - jnp.tensordot(state["_effects"], data.design, 1)
    return {"_rotated": data.spectra[index].rotate(state["_unit_fields"].at[index].set(residuals))}


def _marginal(index: int, state: State, data: Data) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return one field plus the noise in its basis, with the variances of each of the two."""
    values = data.fixed | state
    multiples = -_deviations(state, data).at[index].set(-1.0)
    field = values[VARIANCES[index]] * data.spectra[index].values
    residuals = sum(m * grid for m, grid in zip(multiples, state["_rotated"], strict=True))
    return jnp.asarray(residuals), field, jnp.asarray(values["nugget"])


def _deviations(state: State, data: Data) -> jax.Array:
    values = data.fixed | state
    return jnp.sqrt(jnp.array([values[name] for name in VARIANCES[: len(data.spectra)]]))


def log_density(index: int, state: State, data: Data) -> jax.Array:
    """The variances' log density, with one field integrated out."""
    residuals, field, nugget = _marginal(index, state, data)
    deviance = residuals**2 / (field + nugget) + jnp.log(field + nugget)
    fewer = (data.share > 0) & (data.share < 1)
    gaps = (state["_y"] - state["_complete"]) ** 2 * data.share / (1 - fewer * data.share)
    deviance += jnp.where(fewer, gaps / nugget + jnp.log(nugget), 0.0)
    return sum(prior.log_prob(state[k]) for k, prior in data.priors.items()) - deviance.sum() / 2


def draw_field(index: int, key: jax.Array, state: State, data: Data) -> State:
    """Draw the coefficients and one field together."""
    effect_key, field_key = jax.random.split(key)
    (residuals, field, nugget), design = _marginal(index, state, data), data.rotated[index]
    residuals += jnp.tensordot(state["_effects"], design, 1)
    white = jnp.concatenate([residuals[None], design]) / jnp.sqrt(field + nugget)
    white = white.reshape(len(white), -1)
    _, factor, shift = integrate_gram(jnp.zeros(()), white @ white.T)
    shift += jax.random.normal(effect_key, shift.shape)
    effects = solve_triangular(factor, shift, lower=True, trans="T")
    residuals -= jnp.tensordot(effects, design, 1)
    spectrum = data.spectra[index]
    unit = spectrum.values / (field + nugget)  # The gain, over the field's variance.
    mean = unit * _deviations(state, data)[index] * residuals
    drawn = mean + jnp.sqrt(unit * nugget) * jax.random.normal(field_key, mean.shape)
    return {
        "_effects": effects,
        "coefficients": data.coefficients.values(data.coefficients.center, effects),
        "_unit_fields": state["_unit_fields"].at[index].set(spectrum.rotate_back(drawn)),
    }


def signal(state: State, data: Data) -> jax.Array:
    fields = jnp.tensordot(_deviations(state, data), state["_unit_fields"], 1)
    return fields + jnp.tensordot(state["_effects"], data.design, 1)


def complete(key: jax.Array, state: State, data: Data) -> State:
    """Draw the value that each cell would have had with its station's largest count."""
    mean, variance = signal(state, data), (data.fixed | state)["nugget"] * (1 - data.share)
    mean += data.share * (state["_y"] - mean)
    return {"_complete": mean + jnp.sqrt(variance) * jax.random.normal(key, mean.shape)}


# Made once, so that a second fit finds the compiled sampler.
_ROTATE = [partial(rotate, index) for index in range(2)]
_DENSITY = [partial(log_density, index) for index in range(2)]
_DRAW = [partial(draw_field, index) for index in range(2)]
