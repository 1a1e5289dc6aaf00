"""Read tables from files as people have them."""

from stgp.data.reading.table import read_table

__all__ = ["read_table"]
