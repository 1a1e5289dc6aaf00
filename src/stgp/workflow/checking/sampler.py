"""Check the draws themselves: that they have converged, and that they differ from the prior."""

import numpy as np
import xarray as xr

from stgp.engine.parts import Part
from stgp.engine.runs import Draws
from stgp.inference.diagnostics import describe_divergences, diagnose
from stgp.results import Fit
from stgp.results.arviz import arrays_of
from stgp.results.check import FAILED, NOTE, PASSED, SKIPPED, Finding
from stgp.workflow.describing import SHARE
from stgp.workflow.joined import Joined

# A parameter repeats its prior if its draws' ranks in that prior have a uniform's sd and mean.
_NARROWING, _SHIFT = 0.93, 0.05
_SMALL_SHARE = 0.25
# Readings often say little of these.
_SHAPES = ("interaction", "smoothness", "time_tail", "spread")


def convergence(joined: Joined, tree: xr.DataTree) -> Finding:
    fit = Fit(tree, joined)  # type: ignore[arg-type]
    if fit.sampler == "mode":
        return Finding("convergence", SKIPPED, "The parameters were held at their mode.")
    names, draws = joined.report(arrays_of(tree, "posterior"))
    found = diagnose(draws)
    r_hat, ess = np.nan_to_num(found.r_hat, nan=1.0), np.nan_to_num(found.ess_bulk, nan=np.inf)
    text = (
        f"The largest R-hat is {r_hat.max():.3f} ({names[r_hat.argmax()]}), and the smallest ESS "
        f"{ess.min():.0f} ({names[ess.argmin()]})."
        if names
        else "There are no parameters."
    )
    if fit.converged and fit.complete:
        return Finding("convergence", PASSED, text)
    text = " ".join([text, describe_divergences(arrays_of(tree, "sample_stats")) or ""]).strip()
    remedy = (
        "Add draws with fit.extend(). If that fails, tighten those priors, or simplify the model."
    )
    return Finding("convergence", FAILED, text, remedy)


def priors(joined: Joined, tree: xr.DataTree, parts: list[Part]) -> Finding:
    """A prior that the user chose, or that hardly matters, gets only a note."""
    if tree["posterior"].attrs["sampler"] == "mode":
        return Finding("priors", SKIPPED, "The parameters were held at their mode.")
    repeated = _repeated(arrays_of(tree, "posterior"), joined.form.prior_draws())
    if not repeated:
        return Finding("priors", PASSED, "The readings inform every parameter.")
    small = {
        name
        for part in parts
        for name in part.parameters
        if np.median(part.quantities.get(SHARE, 0.0)) < _SMALL_SHARE
    }
    serious = [k for k in repeated if not (k in small or k in joined.priors or k.endswith(_SHAPES))]
    text = f"The posterior only repeats the prior of {', '.join(repeated)}."
    if not serious:
        return Finding("priors", NOTE, f"{text} That prior is yours, or it matters little.")
    remedy = f"Give {', '.join(serious)} a prior from other knowledge, or leave its term out."
    return Finding("priors", FAILED, text, remedy)


def _repeated(posterior: Draws, prior: Draws) -> list[str]:
    found = []
    for name, known in prior.items():
        ranks = np.searchsorted(np.sort(known), posterior[name].ravel()) / len(known)
        if ranks.std() * np.sqrt(12) > _NARROWING and abs(ranks.mean() - 0.5) < _SHIFT:
            found.append(name)
    return found
