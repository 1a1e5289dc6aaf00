"""What a user's program is given."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from stgp.kernels import Kernel
from stgp.kernels.base import split_by_time
from stgp.kernels.mixture import covariates_of
from stgp.models.priors import Prior
from stgp.solvers.points import Scales

LEVELS = "station_level"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Context:
    """The program, and the constants that the training data decide."""

    program: Callable[["VariantData"], None]
    priors: Mapping[str, Prior]
    variance: float
    scales: Scales
    levels: bool  # Whether time-constant terms become station levels.


class Table(NamedTuple):
    """The rows for which a program is run."""

    design: Any
    coords: Any
    times: Any
    columns: dict[str, Any]


class VariantData(abc.ABC):
    """The argument of a `stgp.Variant`'s program: the rows, and the steps that can predict.

    A program takes one of the two ``observe`` steps, last. Its own ``numpyro.sample`` sites are
    parameters, whose shapes must not depend on the number of rows.

    Attributes
    ----------
    design : (n, p)
        The formula's columns.
    coords : (n, 2)
        Places in a plane. Degrees are projected to km from the network's centre.
    times : (n,)
        Days, or the time column's units, since the first training row.
    """

    def __init__(self, context: Context, table: Table) -> None:
        self._context, self._columns = context, table.columns
        self.design, self.coords, self.times = table[:3]
        self._names: set[str] = set()

    def __getitem__(self, name: str) -> jax.Array:
        """Return one of the model's `columns`, (n,), in its own units."""
        if name not in self._columns:
            raise KeyError(f"The program reads {name!r}. List it in Variant(columns=[...]).")
        return self._columns[name]

    def kernel(self, kernel: Kernel) -> Kernel:
        """Sample the kernel's parameters that are None, from the DNNGP's priors or the model's."""
        _check_kernel(kernel, complete=False)
        self._claim(*(name for name, value in kernel.parameters().items() if value is None))
        return kernel.with_parameters(self._parameters(kernel, list(kernel.parameters())))

    def regression(self) -> jax.Array:
        """Sample the formula's coefficients, and return ``design @ coefficients``."""
        self._claim("coefficients")
        return self.design @ self._coefficients()

    def field(self, name: str, kernel: Kernel) -> jax.Array:
        """Sample a latent Gaussian process, and return it at the rows.

        It adds a parameter for each site, or if it changes with time, for each site and time.
        """
        _check_kernel(kernel)
        _check_name(name)
        self._claim(name)
        return self._field(name, kernel)

    def observe(self, distribution: dist.Distribution) -> None:
        """Give the transformed readings a distribution, under which they are independent."""
        self._claim("_y")
        size = (len(self.times),)
        if "coefficients" not in self._names:
            raise ValueError("The program ignores the formula. Use data.regression() in its mean.")
        if distribution.event_shape or distribution.batch_shape not in (size, ()):
            raise ValueError(
                f"observe needs a distribution of one value for each row, not of shape "
                f"{distribution.shape()}. For correlated readings, use observe_process."
            )
        self._observe(distribution.expand(size))

    def observe_process(
        self,
        kernel: Kernel,
        *,
        nugget: Any = None,
        mean: Any = 0.0,
        varying: Mapping[str, tuple[Any, Kernel]] | None = None,
    ) -> None:
        """Make the transformed readings the regression, `mean`, a Gaussian process and noise.

        The process and the coefficients are integrated out, which is far faster than `field`. If
        the program called `regression` itself, that is not added again.

        Parameters
        ----------
        nugget
            The noise's variance, one number. With None it is sampled, as ``nugget``.
        varying
            Maps names to a covariate (n,) and a spatial kernel. Each adds the covariate times a
            coefficient that varies over space, which is integrated out too.
        """
        _check_kernel(kernel)
        self._claim("_y", *(varying or ()))
        for name, (_, own) in (varying or {}).items():
            _check_name(name)
            _check_kernel(own)
            if not own.constant_in_time:
                raise ValueError(f"The kernel of {name!r} changes with time. Use data.field.")
        if nugget is None:
            self._claim("nugget")
            nugget = self._parameters(kernel, ["nugget"])["nugget"]
        if jnp.ndim(nugget) or jnp.shape(mean) not in ((), self.times.shape):
            raise ValueError("nugget must be one number, and mean one number or one for each row.")
        changing, static = split_by_time(kernel)
        if not (self._context.levels and changing is not None):
            changing, static = kernel, None
        self._observe_process(changing, static, nugget, mean, varying or {})

    def _claim(self, *names: str) -> None:
        if taken := sorted(self._names & set(names)):
            step = {"_y": "observes", "coefficients": "takes the regression"}.get(taken[0])
            raise ValueError(
                f"The program {step} twice. Do it once."
                if step
                else f"The program uses the name {taken[0]!r} twice. Give one kernel a name=."
            )
        self._names.update(names)

    @abc.abstractmethod
    def _parameters(self, kernel: Kernel, names: list[str]) -> dict[str, Any]:
        """Return those of the kernel's parameters and the nugget that it does not fix itself."""

    @abc.abstractmethod
    def _coefficients(self) -> jax.Array: ...

    @abc.abstractmethod
    def _field(self, name: str, kernel: Kernel) -> jax.Array: ...

    @abc.abstractmethod
    def _observe(self, distribution: dist.Distribution) -> None: ...

    @abc.abstractmethod
    def _observe_process(
        self, changing: Any, static: Any, nugget: Any, mean: Any, varying: Any
    ) -> None: ...


def _check_name(name: object) -> None:
    if not isinstance(name, str) or name[:1] in ("", "_"):
        raise ValueError(
            f"A field's name must be text that does not start with an underscore, not {name!r}."
        )


def _check_kernel(kernel: Any, *, complete: bool = True) -> None:
    if not isinstance(kernel, Kernel) or covariates_of(kernel):
        raise TypeError(f"Expected a stationary kernel, called like Gneiting(), not {kernel!r}.")
    if complete and (unset := [k for k, value in kernel.parameters().items() if value is None]):
        raise ValueError(f"The kernel has no value for {unset}. Pass it through data.kernel first.")
