"""Split a covariate into each place's usual value and the departures from it.

These are `between(x)` and `within(x)` in a formula.
"""

import numpy as np
import pandas as pd

from stgp.data.checks import describe_rows

_SWEEPS = 20
_ROUGH = 0.5  # The largest error of a new place's mean that passes, in sds of the stations' means.


class StationMeans:
    """A covariate's mean at each station, and what the whole network adds to it at each time.

    A new place's mean is taken from its own rows, less the network's departures at their times. So
    one day's map has each place's usual air pressure, and not that day's.
    """

    def __init__(self, values: np.ndarray, places: np.ndarray, times: np.ndarray) -> None:
        station, self._places = pd.MultiIndex.from_arrays(places.T).factorize()
        moment, self._times = pd.Index(times).factorize()
        departures, means = np.zeros(len(self._times)), np.zeros(0)
        for _ in range(_SWEEPS):
            means = _mean_by(station, values - departures[moment])
            departures = _mean_by(moment, values - means[station])
        self._departures, self.means = departures, _mean_by(station, values)
        self.at_rows = self.means[station]
        self.within_sd = float(np.std(values - self.at_rows))
        self._local_sd = float(np.std(values - means[station] - departures[moment]))

    def of(
        self, values: np.ndarray, places: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each new row's mean, and its standard error, which is 0 at a fitted station."""
        place, distinct = pd.MultiIndex.from_arrays(places.T).factorize()
        station, moment = self._places.get_indexer(distinct), self._times.get_indexer(times)
        own = _mean_by(place, values - np.where(moment < 0, 0.0, self._departures[moment]))
        variances = np.where(moment < 0, self.within_sd, self._local_sd) ** 2
        errors = np.sqrt(_mean_by(place, variances) / np.bincount(place))
        is_new = station < 0
        return np.where(is_new, own, self.means[station])[place], (errors * is_new)[place]

    def describe_rough(self, name: str, index: pd.Index, errors: np.ndarray) -> list[str]:
        """Describe the new places whose means are too uncertain, given the `errors` from `of`."""
        if not (rough := errors > _ROUGH * self.means.std()).any():
            return []
        return [
            f"The places in {describe_rows(index, rough)} are new, and have too few rows to tell "
            f"their usual {name!r} from its changes. Give that value in a column "
            f"'between({name})', or predict a longer period."
        ]


def _mean_by(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(group, values) / np.bincount(group)
