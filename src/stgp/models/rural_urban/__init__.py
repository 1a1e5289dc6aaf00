"""The two-field model of Sahu, Gelfand and Holland (2006)."""

from stgp.models.rural_urban.model import RuralUrban

__all__ = ["RuralUrban"]
