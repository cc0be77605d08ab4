"""Data files, read as people really save them."""

from optmodels.files.reading import read_table

__all__ = ["read_table"]
