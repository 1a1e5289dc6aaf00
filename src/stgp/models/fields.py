"""Draw a Gaussian process at new points, once for each draw of a posterior."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from threadpoolctl import threadpool_limits

from stgp._runtime import usable_cores
from stgp.kernels import Kernel
from stgp.kernels.anisotropic import is_directional
from stgp.solvers.conditional import Extension, extend
from stgp.solvers.points import Points
from stgp.solvers.series import Series, plan_series

Given = Callable[[dict[str, Any]], tuple[Kernel, Any, jax.Array]]
"""A pytree that maps one draw to the kernel, the nugget and the values at the known points."""

_KERNEL_DRAWS = 25  # That a large prediction uses. Runs of its draws share their factorisations.
_LARGE = 5_000_000  # Rows times draws.
_MAX_THREADS = 4  # Each holds some hundreds of MB.


class FieldDraws:
    """The plan for `total` draws. The other arguments are those of `extend`."""

    def __init__(
        self,
        known: Points,
        new: Points,
        neighbors: int,
        guide: Kernel | None,
        total: int,
        *,
        exact: bool,
        covariates: Any = None,
    ) -> None:
        self._rows, self._run = len(new.times), max(1, total // _KERNEL_DRAWS)
        if guide is None or guide.constant_in_time:  # All the rows at one place are one point.
            new = Points(new.coords, np.zeros_like(new.times))
        elif covariates is None and not is_directional(guide) and neighbors < len(known.times) - 1:
            series = plan_series(known, new, exact=exact)
            if series is not None:
                self._plan: Series | Extension = series
                self._run = min(self._run, series.most_draws)
                return
        self._plan = extend(known, new, neighbors, guide, exact=exact, covariates=covariates)
        self._run = self._run if self._rows * total > _LARGE else 1

    def draw(
        self,
        given: Given,
        draws: Mapping[str, Any],
        key: jax.Array,
        tick: Callable[[int], Any] = lambda count: None,
    ) -> np.ndarray:
        """Return the noiseless field (draws, rows)."""
        result, plan = np.empty((len(draws["coefficients"]), self._rows)), self._plan
        runs = [range(len(result))[at : at + self._run] for at in range(0, len(result), self._run)]
        if isinstance(plan, Extension):
            for run in runs:
                matrix = _whitener(plan, given, one_draw(draws, run[0])) if self._run > 1 else None
                for index in run:
                    values = one_draw(draws, index)
                    result[index] = _continue(plan, matrix, given, values, key, np.array(index))
                    tick(1)
            return result

        def draw_run(run: range, rng: np.random.Generator) -> int:
            kernel, nugget, _ = _call(given, one_draw(draws, run[0]))
            known = [np.asarray(_call(given, one_draw(draws, i))[2])[plan.used] for i in run]
            result[run.start : run.stop] = plan.draw(rng, kernel, float(nugget), np.array(known))
            return len(run)

        threads = min(usable_cores(), _MAX_THREADS)
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads) as pool:
            for count in pool.map(draw_run, runs, generator(key).spawn(len(runs))):
                tick(count)
        return result


def one_draw(draws: Mapping[str, Any], index: int) -> dict[str, np.ndarray]:
    return {name: np.asarray(array[index]) for name, array in draws.items()}


def generator(key: jax.Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


_call = eqx.filter_jit(lambda given, values: given(values))


@eqx.filter_jit
def _whitener(plan: Extension, given: Given, values: Any) -> Any:
    return plan.whitener(*given(values)[:2])


@eqx.filter_jit
def _continue(
    plan: Extension, matrix: Any, given: Given, values: Any, key: jax.Array, index: Any
) -> jax.Array:
    kernel, nugget, known = given(values)
    matrix = plan.whitener(kernel, nugget) if matrix is None else matrix
    return plan.draw_with(jax.random.fold_in(key, index), matrix, known)
