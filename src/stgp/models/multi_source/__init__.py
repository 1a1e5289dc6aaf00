"""The model of Bliznyuk et al. (2014), for outdoor, indoor and multi-day readings."""

from stgp.models.multi_source.model import MultiSource

__all__ = ["MultiSource"]
