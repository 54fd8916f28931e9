"""Reading and writing tables of numbers: CSV, TSV, .xlsx, Parquet and .npy."""

from torchgmm._tables.options import flag
from torchgmm._tables.table import Table
from torchgmm._tables.write import write_table

__all__ = ["Table", "flag", "write_table"]
