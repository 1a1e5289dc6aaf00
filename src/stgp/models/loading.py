"""Open a saved fit."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stgp._runtime import entry_point
from stgp._warnings import warn
from stgp.data.encoder import Rules
from stgp.kernels import Kernel
from stgp.models.baselines import ExactGP, PredictiveProcess, Regression
from stgp.models.cube import MarkovCube
from stgp.models.dnngp import DNNGP
from stgp.models.mixture import CovariateMixture
from stgp.models.multi_source import MultiSource
from stgp.models.rural_urban import RuralUrban
from stgp.results import Fit, storage
from stgp.workflow.serialization import from_json, restore_domain
from stgp.workflow.variant import Variant

_CLASSES = (
    CovariateMixture,
    DNNGP,
    ExactGP,
    MarkovCube,
    MultiSource,
    PredictiveProcess,
    Regression,
    RuralUrban,
    Variant,
)
_MODELS = {model._name: model for model in _CLASSES}


@entry_point
def load(
    path: str | os.PathLike[str],
    *,
    kernels: Sequence[type[Kernel]] = (),
    program: Callable[[Any], None] | None = None,
) -> Fit:
    """Open a file that `Fit.save` wrote, in this release or an earlier one.

    No code in the file is run. If the fit uses kernel classes of your own, list them in `kernels`.
    A `Variant` needs its `program`.
    """
    try:
        return _rebuild(path, kernels, program)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks the entry {error}.") from error


def _rebuild(path: Any, kernels: Sequence[type[Kernel]], program: Any) -> Fit:
    tree, settings, table = storage.read(path)
    if "posterior" not in tree.children:
        raise ValueError(
            f"{path} is a checkpoint that holds no draws yet. Resume it: fit as before, with "
            "this file as checkpoint=."
        )
    if settings["model"] not in _MODELS:
        raise ValueError(f"{path} holds a {settings['model']}, which this stgp does not have.")
    arguments = from_json(settings["arguments"], kernels)
    if "program" in arguments:
        if program is None:
            raise ValueError(
                f"{path} holds a Variant, whose program is not in the file. Define or import it, "
                f"and call stgp.load(path, program={arguments['program']})."
            )
        arguments["program"] = program
    if settings["legacy"]:
        arguments["priors"] = {
            name: prior if name in settings["terms"] else restore_domain(prior)
            for name, prior in arguments["priors"].items()
        }
    model = _MODELS[settings["model"]]._restore(arguments)
    encoder = model._encode(table, settings["lonlat"], Rules(settings["legacy"], stored=True))
    encoder.left_out = settings["left_out"]
    design = encoder.design
    if design.names != settings["terms"] or not np.allclose(design.sizes(), settings["term_sizes"]):
        raise ValueError(
            f"The formula in {path} no longer gives the columns {settings['terms']} that were "
            "fitted. Install the version of formulaic that it was fitted with."
        )
    for note in encoder.notes:
        warn(note)
    # A regression of formats 1 to 4 made no choices, and is no new fit all the same.
    trained = model._train(encoder, from_json(settings["choices"], kernels) or {"levels": False})
    model._review(trained, is_new=False)
    return Fit(tree, trained)
