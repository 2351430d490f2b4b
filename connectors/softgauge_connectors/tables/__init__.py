"""Samples from exported tables: wide CSV, with a time column and a column for each tag."""

from softgauge_connectors.tables.errors import TableError
from softgauge_connectors.tables.reader import TableReader

__all__ = ["TableError", "TableReader"]
