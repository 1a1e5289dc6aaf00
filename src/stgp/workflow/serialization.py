"""Kernels and priors as JSON. Reading builds only classes that are known, and runs no code."""

import dataclasses
import inspect
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

import stgp.kernels
from stgp.engine.priors import Prior
from stgp.kernels import Kernel

NUMPYRO = {
    name: value
    for module in (dist, transforms)
    for name, value in vars(module).items()
    if isinstance(value, type) and issubclass(value, dist.Distribution | transforms.Transform)
}
_DOMAINS = {
    name: getattr(constraints, name)
    for name in (
        *("real", "positive", "nonnegative", "unit_interval", "interval", "open_interval"),
        *("greater_than", "greater_than_eq", "less_than", "less_than_eq"),
    )
}
_BOUNDS = ("lower_bound", "upper_bound")
KERNELS = {name: getattr(stgp.kernels, name) for name in stgp.kernels.__all__}


class UnsavedPrior(dist.Distribution):
    """Stands in for a prior of the user's own class. Summaries and predictions do not need it."""

    support = constraints.real
    pytree_aux_fields = ("label",)

    def __init__(self, label: str) -> None:
        self.label = label
        super().__init__()


def refuse_unsaved(priors: Mapping[str, Prior]) -> None:
    for name, prior in priors.items():
        if isinstance(prior, UnsavedPrior):
            raise ValueError(
                f"The prior of {name!r} was a {prior.label}, which a saved fit cannot hold. "
                "To fit again, build the model anew with that prior."
            )


def with_stand_ins(priors: Mapping[str, Prior]) -> dict[str, Prior]:
    """Replace the priors that a file could not hold by one that suits any parameter."""
    stand_in = dist.Uniform(0.25, 0.75)
    return {k: stand_in if isinstance(v, UnsavedPrior) else v for k, v in priors.items()}


def fingerprint_unsaved(priors: Mapping[str, Prior]) -> dict[str, str]:
    """Describe the priors that a file cannot hold, by their log densities at a few values."""
    return {
        f"the prior of {name}": " ".join(
            f"{value:.5g}"
            for value in prior.log_prob(dist.biject_to(prior.support)(np.arange(-1.0, 2)))
        )
        for name, prior in priors.items()
        if isinstance(prior, dist.Distribution) and "unsaved_prior" in to_json(prior)
    }


def to_json(value: object) -> Any:
    """Turn a model's settings into plain dicts, lists, strings and numbers."""
    name = type(value).__name__
    if isinstance(value, Kernel):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        kind = "kernel" if KERNELS.get(name) is type(value) else "user_kernel"
        return {kind: name, "fields": to_json(fields)}
    if isinstance(value, dist.Distribution):
        try:
            saved = _numpyro_to_json(value)
            if _outline(from_json(saved)) == _outline(value):
                return saved
        except (AttributeError, KeyError, NotImplementedError, TypeError, ValueError):
            pass
        return {"unsaved_prior": getattr(value, "label", name)}
    if isinstance(value, transforms.Transform):
        return _numpyro_to_json(value)
    if isinstance(value, Mapping):
        return {"items": {key: to_json(item) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return {type(value).__name__: [to_json(item) for item in value]}
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if hasattr(value, "shape"):
        return {"array": np.asarray(value).tolist()}
    raise TypeError(f"Cannot save {value!r}: a kernel's fields must be numbers, arrays or text.")


def from_json(saved: Any, own: Sequence[type[Kernel]] = ()) -> Any:
    """Undo `to_json`. `own` lists the user's kernel classes."""
    match saved:
        case {"kernel": name, "fields": fields} if issubclass(KERNELS[name], Kernel):
            return KERNELS[name](**from_json(fields, own))
        case {"user_kernel": name, "fields": fields}:
            for candidate in own:
                if candidate.__name__ == name:
                    return candidate(**from_json(fields, own))
            raise ValueError(
                f"This fit uses the kernel class {name}, which is not part of stgp. Define or "
                f"import it, and call stgp.load(path, kernels=[{name}])."
            )
        case {"numpyro": name, "fields": fields}:
            return NUMPYRO[name](**from_json(fields))
        case {"domain": name, "bounds": bounds}:
            return _DOMAINS[name](*bounds) if bounds else _DOMAINS[name]
        case {"unsaved_prior": label}:
            return UnsavedPrior(label)
        case {"items": items}:
            return {key: from_json(item, own) for key, item in items.items()}
        case {"list": items}:
            return [from_json(item, own) for item in items]
        case {"tuple": items}:
            return tuple(from_json(item, own) for item in items)
        case {"array": values}:
            return np.array(values)
    return saved


def without_domains(saved: object) -> object:
    """Return JSON as formats 1 to 3 wrote it."""
    if isinstance(saved, dict):
        kept = {k: v for k, v in saved.items() if not (k == "domain" and _is_domain(v))}
        return {key: without_domains(item) for key, item in kept.items()}
    return [without_domains(item) for item in saved] if isinstance(saved, list) else saved


def restore_domain(prior: dist.Distribution | float) -> dist.Distribution | float:
    """Give a bounded parameter's prior the `domain` that formats 1 to 3 lost from its steps."""
    plain = type(prior) is dist.TransformedDistribution
    if isinstance(prior, float) or not plain or prior.support is not constraints.real:
        return prior
    support, steps = prior.base_dist.support, []
    for step in prior.transforms:
        if isinstance(step, transforms.AffineTransform):
            step = transforms.AffineTransform(step.loc, step.scale, support)
        elif isinstance(step, transforms.ExpTransform):
            step = transforms.ExpTransform(support)
        steps.append(step)
        support = step.codomain
    return dist.TransformedDistribution(prior.base_dist, steps)


def _numpyro_to_json(value: dist.Distribution | transforms.Transform) -> dict[str, object]:
    if NUMPYRO.get(type(value).__name__) is not type(value):
        raise TypeError(f"{type(value).__name__} is not one of NumPyro's classes.")
    fields = {}
    for name in inspect.signature(type(value)).parameters:
        if name == "domain" and (domain := getattr(value, name)) is not constraints.real:
            fields[name] = _domain_to_json(domain)
        elif name not in ("validate_args", "domain"):
            attribute = "base_dist" if name == "base_distribution" else name
            fields[name] = to_json(getattr(value, attribute))
    return {"numpyro": type(value).__name__, "fields": {"items": fields}}


def _is_domain(saved: object) -> bool:
    return isinstance(saved, dict) and "bounds" in saved


def _domain_to_json(domain: constraints.Constraint) -> dict[str, str | list[float]]:
    for name, known in _DOMAINS.items():
        if domain is known or type(domain) is known:
            bounds = [float(getattr(domain, end)) for end in _BOUNDS if hasattr(domain, end)]
            return {"domain": name, "bounds": [] if domain is known else bounds}
    raise TypeError(f"Cannot save the domain {domain}.")


def _outline(prior: dist.Distribution) -> list[object]:
    """List what makes a prior the same as another: its parts' classes, numbers and support."""
    parts: list[object] = []

    def visit(node: object) -> bool:
        if isinstance(node, dist.Distribution | transforms.Transform | constraints.Constraint):
            parts.append(type(node))
        return False

    leaves = jax.tree.leaves((prior, prior.support), is_leaf=visit)
    return parts + [np.asarray(leaf, float).tolist() for leaf in leaves]
