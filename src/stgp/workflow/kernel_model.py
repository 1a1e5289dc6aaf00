"""The base of the models that take a kernel of the user's choice."""

from collections.abc import Sequence

from stgp.data.formula import Formula
from stgp.engine.priors import with_priors
from stgp.kernels import Kernel
from stgp.kernels.mixture import covariates_of
from stgp.workflow.variant import Priors, ProgramModel


class KernelModel(ProgramModel):
    """A regression plus a Gaussian process."""

    _takes_covariates = False

    def __init__(
        self,
        formula: str,
        *,
        coords: Sequence[str] | None = None,
        time: str | None = None,
        lonlat: bool | None = None,
        crs: object = None,
        transform: str | None = None,
        priors: Priors | None = None,
        noise: str | None = None,
        error: str | None = None,
        kernel: Kernel | None = None,
    ) -> None:
        super().__init__(
            formula,
            coords=coords,
            time=time,
            lonlat=lonlat,
            crs=crs,
            transform=transform,
            priors=priors,
            noise=noise,
            error=error,
        )
        if kernel is not None and not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be like stgp.kernels.Gneiting(), not {kernel!r}.")
        self._kernel = kernel
        if names := covariates_of(kernel):
            if not self._takes_covariates:
                raise ValueError(
                    f"{type(self).__name__} needs a stationary kernel, but this one depends on "
                    f"{list(names)}. Use stgp.DNNGP."
                )
            terms = " + ".join(f"`{name}`" for name in names)
            self._weighting = Formula(f"`{self._formula.response}` ~ {terms}")

    def _arguments(self) -> dict[str, object]:
        return {**super()._arguments(), "kernel": self._kernel}

    def _open_kernel(self) -> Kernel | None:
        return None if self._kernel is None else with_priors(self._kernel, self._priors)
