"""Messages and progress bars, for terminals, notebooks and log files."""

import contextlib
import sys
from collections.abc import Iterator

from tqdm.auto import tqdm

from stgp.inference.diagnostics import warn_of_convergence
from stgp.inference.journal import Journal


class Progress:
    """Reports a long job's stages, or stays silent. Its `journal` holds what they computed."""

    def __init__(self, enabled: bool, journal: Journal | None = None) -> None:
        self.enabled, self.journal = enabled, journal or Journal()
        self.doubted = False

    def doubt(self, reason: str) -> None:
        """Warn of a fault that R-hat cannot see. The run will then not be called converged."""
        self.doubted = True
        warn_of_convergence(reason)

    def say(self, message: str) -> None:
        if self.enabled:
            print(message, flush=True)

    @contextlib.contextmanager
    def bar(self, label: str, total: int | None = None, unit: str = "draws") -> Iterator[tqdm]:
        """Show a tqdm bar while a stage runs."""
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        with tqdm(
            desc=label,
            total=total,
            unit=f" {unit}",
            unit_scale=(total or 0) > 1e6,
            disable=not self.enabled,
            mininterval=0.2 if watched else 30.0,
            maxinterval=60.0,
            smoothing=0.1,
        ) as bar:
            yield bar
