"""Keep a run's draws when a step that follows the sampling fails."""

import contextlib
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np


class DrawsKeptError(RuntimeError):
    """The sampling succeeded, and a later step did not. `draws` holds each site's draws."""

    draws: Mapping[str, np.ndarray]


@contextlib.contextmanager
def keeping(draws: Mapping[str, np.ndarray], step: str) -> Iterator[None]:
    """If the `step` fails, write the draws to a file, and raise an error that names it."""
    try:
        yield
    except Warning:  # The user asked for it to be an error.
        raise
    except Exception as error:
        where = "No file could be written, but the draws are in this error's attribute draws."
        if path := _write(draws):
            where = f"The draws (chain, draw, ...) are kept in {path}. Open it with numpy.load."
        failure = DrawsKeptError(f"{step} failed with {type(error).__name__}: {error}. {where}")
        failure.draws = draws
        raise failure from error


def spare_files(suffix: str) -> Iterator[Path]:
    """Make a new file in the temporary folder, and if asked again, in the working one."""
    for folder in (None, "."):
        try:
            with tempfile.NamedTemporaryFile(
                prefix="stgp-kept-", suffix=suffix, dir=folder, delete=False
            ) as file:
                path = Path(file.name)
        except OSError:
            continue
        yield path


def _write(draws: Mapping[str, np.ndarray]) -> Path | None:
    for path in spare_files(".npz"):
        try:
            with zipfile.ZipFile(path, "w") as archive:  # np.savez refuses a site named "file".
                for name, values in draws.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                        np.save(file, values)
        except (OSError, ValueError):
            path.unlink(missing_ok=True)
        else:
            return path
    return None
