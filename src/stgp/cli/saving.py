"""Check an output before the work starts, and keep a fit that cannot be saved there after all."""

import contextlib
from pathlib import Path

from stgp.inference.rescue import keeping, spare_files
from stgp.results import Fit
from stgp.results.arviz import arrays_of
from stgp.results.storage import replacing
from stgp.workflow.trained import tree_of


class _Tried(Exception):
    """Ends a trial before it replaces the file."""


def try_writing(path: Path | None) -> None:
    """Refuse an output that cannot be written, and leave any file that is there as it is."""
    if path is None:
        return
    try:
        with contextlib.suppress(_Tried), replacing(path.resolve()) as scratch:
            scratch.write_bytes(b"trial")
            raise _Tried
    except OSError as error:
        raise OSError(
            f"--output {path} cannot be written: {error.strerror or error}. Name another file."
        ) from error


def save_fit(fit: Fit, path: Path) -> None:
    """Save a fit. Failing that, keep it or at least its draws elsewhere, and say where."""
    groups = (arrays_of(tree_of(fit), name) for name in ("submodel", "thinned", "posterior"))
    draws = {name: array for group in groups for name, array in group.items()}
    try:
        fit.save(path)
    except Exception as error:
        if spare := _save_elsewhere(fit):
            raise OSError(
                f"Saving to {path} failed: {error}. The fit is kept in {spare}. Move it from there."
            ) from error
        with keeping(draws, f"Saving to {path}"):
            raise


def _save_elsewhere(fit: Fit) -> Path | None:
    for path in spare_files(".nc"):
        with contextlib.suppress(Exception):
            fit.save(path)
            return path
        path.unlink(missing_ok=True)
    return None
