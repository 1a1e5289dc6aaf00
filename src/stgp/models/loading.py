"""Open a saved fit."""

import os
from collections.abc import Sequence

from stgp._runtime import entry_point
from stgp.kernels import Kernel
from stgp.models.baselines import ExactGP, PredictiveProcess, Regression
from stgp.models.cube import MarkovCube
from stgp.models.dnngp import DNNGP
from stgp.models.downscaler import Downscaler
from stgp.models.mixture import CovariateMixture
from stgp.models.multi_pollutant import MultiPollutant
from stgp.models.multi_source import MultiSource
from stgp.models.rural_urban import RuralUrban
from stgp.models.trend_basis import TrendBasis
from stgp.results import Fit
from stgp.workflow.restoring import restore
from stgp.workflow.variant import Program, Variant

_CLASSES = (
    CovariateMixture,
    DNNGP,
    Downscaler,
    ExactGP,
    MarkovCube,
    MultiPollutant,
    MultiSource,
    PredictiveProcess,
    Regression,
    RuralUrban,
    TrendBasis,
    Variant,
)


@entry_point
def load(
    path: str | os.PathLike[str],
    *,
    kernels: Sequence[type[Kernel]] = (),
    program: Program | None = None,
) -> Fit:
    """Open a file that `Fit.save` wrote, in this release or an earlier one.

    No code in the file is run. If the fit uses kernel classes of your own, list them in `kernels`.
    A `Variant` needs its `program`.
    """
    try:
        return restore(path, _CLASSES, kernels, program)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks the entry {error}.") from error
