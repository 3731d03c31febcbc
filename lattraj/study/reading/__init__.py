"""From files and DataFrames to clean tables that agree with each other."""

from lattraj.study.reading.loading import read_table

__all__ = ["read_table"]
