"""Build a model and its form again from what a file holds."""

import os
from collections.abc import Sequence

import numpy as np

from stgp._warnings import warn
from stgp.data.encoder import Rules
from stgp.kernels import Kernel
from stgp.results import Fit, storage
from stgp.workflow.model import Model
from stgp.workflow.serialization import from_json, restore_domain
from stgp.workflow.variant import Program


def restore(
    path: str | os.PathLike[str],
    classes: Sequence[type[Model]],
    kernels: Sequence[type[Kernel]],
    program: Program | None,
) -> Fit:
    """Open a fit of a model that is one of the `classes`."""
    models = {kind._name: kind for kind in classes}
    tree, settings, table = storage.read(path)
    if "posterior" not in tree.children:
        raise ValueError(
            f"{path} is a checkpoint that holds no draws yet. Resume it: fit as before, with "
            "this file as checkpoint=."
        )
    if settings["model"] not in models:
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
    model = models[settings["model"]]._restore(arguments)
    model._slopes = settings.get("slopes", model._slopes)  # No argument gives them.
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
    # A regression of formats 1 to 4 saved no choices, but must not be treated as a new fit.
    trained = model._train(encoder, from_json(settings["choices"], kernels) or {"levels": False})
    model._review(trained.form, is_new=False)
    return Fit(tree, trained)
