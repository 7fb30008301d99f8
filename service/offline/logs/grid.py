"""A file as rows of text cells, whatever held them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

Row = tuple[int, list[str]]
"""The line number, from 1, and the cells."""

# Rows that the layout is judged by: room for a long preamble and enough data below it.
HEAD_ROWS = 400


@dataclass(frozen=True)
class CellGrid:
    rows: Callable[[], Iterator[Row]]
    """Reads the file from its start. Rows with nothing in them are left out."""
    description: str
    semicolons: bool = False
    """Spreadsheets part cells by semicolons where the comma marks decimals."""
    positional: bool = False
    """Cells are parted by spaces, so a row with one too few cannot be lined up."""
