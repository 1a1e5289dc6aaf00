"""A cube model's smooths, groups and offsets: further columns, whose priors have variances."""

import copy
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stgp.data.encoder import Encoder
from stgp.data.formula.special import Varying
from stgp.data.transforms import POWER, BoxCox
from stgp.engine.data import VariantData
from stgp.engine.form import ProgramForm
from stgp.engine.new_rows import NewRows
from stgp.engine.priors import Prior
from stgp.engine.records import Array
from stgp.engine.running import replay
from stgp.engine.runs import Draws, Values
from stgp.engine.settings import Choices, Settings
from stgp.engine.terms import Effects, Groups, Term

_MAX_COLUMNS = 200  # A sweep takes the square of their number, times the readings.
_REFERENCE = 0.5  # The value of a variance in a replay that is given none.


class Scales(eqx.Module):
    """The further columns' priors. Their effects are in units of `sd`, at variances of 1/2."""

    sd: Array  # (columns,)
    owners: dict[str, Array]  # By each estimated variance: 1 in the columns that it scales.
    sizes: tuple[tuple[str, int], ...] = eqx.field(static=True)  # Of the terms, in order.

    def of(self, values: Values, count: int) -> jax.Array:
        """Return the prior sds of `count` effects, of which these are the last."""
        logs = sum(own * jnp.log(values[k] / _REFERENCE) for k, own in self.owners.items())
        return jnp.append(jnp.ones(count - len(self.sd)), jnp.exp(logs / 2 + 0 * self.sd))

    def named(self, effects: Array) -> dict[str, Array]:
        values, found, start = effects[len(effects) - len(self.sd) :] * self.sd, {}, 0
        for name, size in self.sizes:
            found[name] = values[start : (start := start + size)]
        return found


def _program(data: VariantData) -> None:
    data.observe_gaussian(0.0, nugget=1.0)


def refuse_unsupported(encoder: Encoder, priors: Mapping[str, Prior]) -> None:
    refused = [t.name for t in encoder.design.formula.special if isinstance(t, Varying)]
    refused += ["noise="] * bool(encoder.noise.formula) + ["error="] * bool(encoder.noise.error)
    if refused:
        raise ValueError(
            f"MarkovCube cannot take {refused[0]}: its cubes have effects and noise of their own. "
            "Leave that out, or use stgp.DNNGP."
        )
    if isinstance(encoder.transform, BoxCox) and not isinstance(priors.get(POWER), float):
        raise ValueError(
            f"MarkovCube cannot estimate transform='boxcox'. Fix it with priors={{{POWER!r}: ...}}."
        )


def bind_formula(
    encoder: Encoder, priors: Mapping[str, Prior], others: list[str], saved: Choices | None
) -> ProgramForm:
    """Return the formula alone as a program. `others` names the cube model's own parameters."""
    own = {name: prior for name, prior in priors.items() if name not in others}
    settings = Settings(_program, own, sphere=True, other_priors=tuple(others))
    form = ProgramForm(copy.copy(encoder), settings, saved)
    sizes = {name: size for name, (size,) in form.structure.effects.items()}
    if sum(sizes.values()) > _MAX_COLUMNS:
        name = max(sizes, key=sizes.__getitem__)
        raise ValueError(
            f"MarkovCube cannot take {name}: it has {sizes[name]:,} effects, and all terms "
            f"together may have {_MAX_COLUMNS}. Use fewer, or stgp.DNNGP."
        )
    return form


def columns_at(form: ProgramForm, new: NewRows) -> np.ndarray:
    """Return the further columns, (rows, columns)."""
    table, found = new.table, []
    term = _term(form, new, {})
    for name, part in term.parts.items():
        if isinstance(part, Effects | Groups):
            labels = np.arange(form.structure.effects[name][0])
            basis = (
                part.basis if isinstance(part, Effects) else table.codes[name][:, None] == labels
            )
            found.append(np.asarray(basis) * np.reshape(term.weights[name], (-1, 1)))
    return np.hstack([np.zeros((len(table.times), 0)), *found])


def scales_of(form: ProgramForm) -> tuple[Scales, dict[str, Prior]]:
    """Return the further columns' priors, and those of their variances."""
    new, shapes = NewRows.of_training(form), form.structure.effects

    def sds(values: Values) -> np.ndarray:
        parts = _term(form, new, values).parts.items()
        own = [np.full(shapes[k], p.sd) for k, p in parts if isinstance(p, Effects | Groups)]
        return np.concatenate([np.zeros(0), *own])

    usual = sds({})
    owners = {name: 1.0 * (sds({name: np.array(1.0)}) != usual) for name in form.parameters}
    priors = replay(form.setting, new.table, {}).priors
    return Scales(usual, dict(owners), tuple((k, v[0]) for k, v in shapes.items())), dict(priors)


def with_effects(form: ProgramForm, draws: Draws) -> np.ndarray:
    """Return the coefficients (draws, columns), followed by the further columns' effects."""
    return np.hstack([draws["coefficients"], *(draws[name] for name in form.structure.effects)])


def _term(form: ProgramForm, new: NewRows, values: Values) -> Term:
    term = replay(form.setting, new.table, values).term
    assert term is not None
    return term
