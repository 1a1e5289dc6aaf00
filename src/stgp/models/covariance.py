"""A kernel and a nugget, some of whose parameters are estimated."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx

from stgp.kernels import Kernel
from stgp.kernels.base import split_by_time


class Parts(NamedTuple):
    """The kernel inside the Vecchia covariance, that of the station levels, and the nugget."""

    field: Any
    static: Any
    nugget: Any


class Covariance(eqx.Module):
    """The covariance, with None for the parameters that are estimated."""

    kernel: Kernel
    nugget: float | None
    levels: bool = eqx.field(static=True)  # Whether time-constant terms become station levels.

    @property
    def field_kernel(self) -> Any:
        """The terms that are not station levels."""
        return split_by_time(self.kernel)[0] if self.levels else self.kernel

    def free_parameters(self) -> list[str]:
        values = {**self.kernel.parameters(), "nugget": self.nugget}
        return [name for name, value in values.items() if value is None]

    def bind(self, values: Mapping[str, Any]) -> Parts:
        free = [name for name in self.free_parameters() if name != "nugget"]
        kernel = self.kernel.with_parameters({name: values[name] for name in free})
        field, static = split_by_time(kernel) if self.levels else (kernel, None)
        return Parts(field, static, values.get("nugget", self.nugget))
