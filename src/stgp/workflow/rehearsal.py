"""Save a trial file before any sampling, to find early a fit that could not be saved."""

import contextlib
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from stgp._warnings import warn
from stgp.results import storage
from stgp.workflow.joined import Joined

_ROWS = 100  # Enough to show each column's type.


def rehearse_saving(trained: Joined) -> None:
    """Warn if the fit could not be saved and read. It is still of use, so that is no error."""
    labels = xr.Dataset(coords={"term": np.array(trained.terms, str)})
    try:
        settings, table = trained.to_storage()
        # Without a temporary folder, nothing is learnt of the fit.
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory() as folder:
            tree = xr.DataTree.from_dict({"posterior": labels})
            storage.write(path := Path(folder, "fit.nc"), tree, settings, table.iloc[:_ROWS])
            storage.read(path)
    except (ImportError, TypeError, ValueError) as error:
        warn(
            f"This fit cannot be saved and opened, so stop if you need that ({error}). Give the "
            "settings, and the columns' names and values, as plain numbers, dates or text."
        )
