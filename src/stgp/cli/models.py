"""Build a model from the command line's words. None of them is run as code."""

import ast
import inspect
from argparse import Namespace
from typing import Any

import stgp.models
from stgp.cli.choices import MODELS
from stgp.data.formula.brackets import split
from stgp.kernels import Kernel
from stgp.workflow.model import Model
from stgp.workflow.serialization import KERNELS, NUMPYRO

_FLAGGED = ("formula", "coords", "crs", "time", "transform", "priors", "noise", "error")
_CLASSES = NUMPYRO | {name: kind for name, kind in KERNELS.items() if isinstance(kind, type)}
_WORDS = {"true": True, "false": False, "none": None}


def build_model(options: Namespace, **defaults: str) -> Model:
    settings, known = _pairs("--set", options.set), settings_of(options.model)
    for name, value in defaults.items():
        settings.setdefault(name, value)
    if unknown := sorted(set(settings) - set(known)):
        raise ValueError(f"{options.model} has no setting {unknown[0]!r}. It has {list(known)}.")
    if absent := [name for name, needed in known.items() if needed and name not in settings]:
        raise ValueError(f"{options.model} needs --set {absent[0]}=VALUE.")
    settings |= _pairs("--transform", [f"transform={options.transform}"] * bool(options.transform))
    shared = {"coords": options.coords, "crs": options.crs, "time": options.time}
    shared |= {"noise": options.noise, "error": options.error}
    priors = _pairs("--prior", options.prior)
    return _class_of(options.model)(options.formula, **shared, priors=priors, **settings)


def _class_of(name: str) -> type[Model]:
    return getattr(stgp.models, MODELS[name][0])


def settings_of(name: str) -> dict[str, bool]:
    """Return a model's further arguments, and whether each is required."""
    found = inspect.signature(_class_of(name)).parameters
    return {key: one.default is one.empty for key, one in found.items() if key not in _FLAGGED}


def _pairs(flag: str, items: list[str]) -> dict[str, Any]:
    found = {}
    for item in items:
        (_, name), *rest = split(item, "=")  # A term's name may hold one, in brackets.
        name, equals, text = name.strip(), bool(rest), item[len(name) + 1 :].strip()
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
