"""Build a model from the command line's words. None of them is run as code."""

import ast
import inspect
import textwrap
from typing import Any

from stgp import models
from stgp.kernels import Kernel
from stgp.workflow.model import Model
from stgp.workflow.serialization import KERNELS, NUMPYRO

MODELS: dict[str, type[Model]] = {
    "dnngp": models.DNNGP,
    "rural-urban": models.RuralUrban,
    "covariate-mixture": models.CovariateMixture,
    "markov-cube": models.MarkovCube,
    "multi-source": models.MultiSource,
    "exact-gp": models.ExactGP,
    "predictive-process": models.PredictiveProcess,
    "regression": models.Regression,
}
_FLAGGED = ("formula", "coords", "time", "transform", "priors")
_CLASSES = NUMPYRO | {name: kind for name, kind in KERNELS.items() if isinstance(kind, type)}
_WORDS = {"true": True, "false": False, "none": None}


def describe_settings() -> str:
    """List what --set takes for each model."""
    lines = [
        textwrap.fill(
            ", ".join(key + "*" * needed for key, needed in _settings(name).items()),
            width=80,
            initial_indent=f"  {name:20}",
            subsequent_indent=" " * 22,
        )
        for name in MODELS
    ]
    return "\n".join(["models, and what --set takes for each (* is required):", *lines])


def build_model(options: Any, **defaults: Any) -> Model:
    settings, known = defaults | _pairs("--set", options.set), _settings(options.model)
    if unknown := sorted(set(settings) - set(known)):
        raise ValueError(f"{options.model} has no setting {unknown[0]!r}. It has {list(known)}.")
    if absent := [name for name, needed in known.items() if needed and name not in settings]:
        raise ValueError(f"{options.model} needs --set {absent[0]}=VALUE.")
    settings |= {"transform": options.transform} if options.transform else {}
    shared = {"coords": options.coords, "time": options.time}
    priors = _pairs("--prior", options.prior)
    return MODELS[options.model](options.formula, **shared, priors=priors, **settings)


def _settings(name: str) -> dict[str, bool]:
    """Return a model's further arguments, and whether each is required."""
    found = inspect.signature(MODELS[name]).parameters
    return {key: one.default is one.empty for key, one in found.items() if key not in _FLAGGED}


def _pairs(flag: str, items: list[str]) -> dict[str, Any]:
    found = {}
    for item in items:
        name, equals, text = (part.strip() for part in item.partition("="))
        if not (name and equals):
            raise ValueError(f"{flag} takes NAME=VALUE, not {item!r}.")
        try:
            found[name] = _evaluate(ast.parse(text, mode="eval").body)
        except (SyntaxError, LookupError):  # A column's name, or a formula.
            found[name] = _WORDS.get(text.lower(), text)
    return found


def _evaluate(node: ast.expr) -> Any:
    """Read a literal, a distribution, or kernels joined by + and *."""
    match node:
        case ast.Call(func=ast.Name(id=name)):
            named = {str(keyword.arg): _evaluate(keyword.value) for keyword in node.keywords}
            return _CLASSES[name](*map(_evaluate, node.args), **named)
        case ast.BinOp(op=ast.Add() | ast.Mult()):
            left, right = _evaluate(node.left), _evaluate(node.right)
            if isinstance(left, Kernel):
                return left + right if isinstance(node.op, ast.Add) else left * right
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise LookupError from None
