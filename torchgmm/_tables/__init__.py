"""Reading and writing tables of numbers: CSV, TSV, .xlsx, Parquet and .npy."""

from .options import MAX_COLUMNS, flag
from .table import Table, open_table
from .write import write_table

__all__ = ["MAX_COLUMNS", "Table", "flag", "open_table", "write_table"]
