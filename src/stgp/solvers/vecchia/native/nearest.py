"""Find each point's nearest earlier points, in the native core."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from stgp._runtime import usable_cores
from stgp.solvers.native.library import call_on_host

_LEAF = 16
_BATCH = 512


class EarlierPoints:
    """A k-d tree over points (n, axes), whose nodes know the first point that they hold."""

    def __init__(self, points: np.ndarray) -> None:
        self._points = np.array(points, float, order="C")  # The core reorders them.
        self._nodes = 2 << (len(points) // _LEAF).bit_length()
        self._numbers, self._first = (
            np.empty(len(points), np.int32),
            np.empty(self._nodes, np.int32),
        )
        self._boxes = np.empty((self._nodes, 2, points.shape[1]))
        if call_on_host("plant", *self._tree()) < 0:
            raise MemoryError("There is too little memory to search for neighbours.")

    def query(
        self, targets: np.ndarray, limit: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the `count` nearest points before each `limit`, in no order and padded with -1.

        The second result marks the targets that have no one answer, since two points tie for last.
        """
        targets, limit = np.ascontiguousarray(targets, float), np.ascontiguousarray(limit, np.int64)
        found, tied = np.empty((len(limit), count), np.int64), np.ones(len(limit), bool)

        def search(start: int) -> None:
            rows = slice(start, start + _BATCH)
            given = targets[rows], limit[rows], len(limit[rows]), count
            call_on_host("nearest", *self._tree(), *given, found[rows], tied[rows])

        with ThreadPoolExecutor(usable_cores()) as threads:
            list(threads.map(search, range(0, len(limit), _BATCH)))
        return found, tied

    def _tree(self) -> tuple[np.ndarray | int, ...]:
        return (
            self._points,
            *self._points.shape,
            self._numbers,
            self._nodes,
            self._first,
            self._boxes,
        )
