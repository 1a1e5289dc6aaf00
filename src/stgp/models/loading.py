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
    """Open a fit that `Fit.save` wrote, in this release or an earlier one.

    Opening a file runs no code from it. A checkpoint opens too, once it holds draws.

    Parameters
    ----------
    path : str or path-like
        The file.
    kernels : sequence of type, default ()
        Any kernel classes of your own that the fit uses.
    program : callable, optional
        The program of a `stgp.Variant`, which the file does not hold.

    Returns
    -------
    Fit
        The fit, which summarises and predicts as it did before it was saved.

    Raises
    ------
    FileNotFoundError
        If there is no such file.
    ValueError
        If the file is damaged, is not a fit, comes from a newer release, or is a checkpoint without
        draws. Also if the fit needs a kernel class or a program that was not given, or if `program`
        has other sample sites than the one that was fitted.

    Warns
    -----
    UserWarning
        If `program`, or a kernel class, computes other values than it did in the fit. This is
        checked at a few training rows, so a change that affects only other rows goes unseen. Files
        of format 5 or earlier cannot be checked.

    Examples
    --------
    >>> import stgp
    >>> table = stgp.data.example_network(stations=10, days=12)
    >>> model = stgp.Regression("pm10 ~ altitude", coords=("lon", "lat"), time="date")
    >>> model.fit(table, progress=False).save("fit.nc")
    >>> list(stgp.load("fit.nc").summary().index)
    ['Intercept', 'altitude', 'nugget']
    """
    try:
        return restore(path, _CLASSES, kernels, program)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks the entry {error}.") from error
