"""A user's own NumPyro program, with all that the built-in models have."""

from stgp.models.variant.data import VariantData
from stgp.models.variant.model import Variant

__all__ = ["Variant", "VariantData"]
