"""The command line imports `check_finite` from here. It belongs to `stgp.results.batches`."""

from stgp.results.batches import check_finite

__all__ = ["check_finite"]
