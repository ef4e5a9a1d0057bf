"""Reading any table of named columns from a CSV file, as people and spreadsheets save it.

A `Schema` says which columns a kind of file has. `read_table` finds the encoding, the separator,
the header and the decimal mark, and gives the columns as arrays, with the line of each row.
"""

from mdp_envs.internal.csv.header import find_columns
from mdp_envs.internal.csv.schema import Schema
from mdp_envs.internal.csv.table import TEXT_SUFFIXES, CsvTable, read_table

__all__ = ["TEXT_SUFFIXES", "CsvTable", "Schema", "find_columns", "read_table"]
