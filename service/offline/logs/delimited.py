"""Text tables, and their separator."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from service.offline.logs.cells import Kind, kind_of
from service.offline.logs.grid import HEAD_ROWS, CellGrid, Row
from service.offline.logs.signals import LogError
from service.offline.logs.text import Text

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
# Arduino's serial monitor puts this between its time stamp and each line.
_ARROW = " -> "


def open_delimited(text: Text) -> CellGrid:
    head = list(islice(filter(str.strip, text.lines()), HEAD_ROWS))
    stamped = sum(kind_of(line.partition(_ARROW)[0]) is Kind.CLOCK for line in head if _ARROW in line)
    monitor = 2 * stamped > len(head)
    separator = _separator([line.partition(_ARROW)[2] for line in head] if monitor else head)

    def rows() -> Iterator[Row]:
        lines = (line.replace(_ARROW, separator, 1) for line in text.lines()) if monitor else text.lines()
        return _split(lines, separator)

    return CellGrid(
        rows=rows,
        description=f"{text.encoding_name} text parted by {_SEPARATORS[separator]}",
        semicolons=separator == ";",
        positional=separator == " ",
    )


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if reader.line_num - start > 20:
                raise csv.Error
            if "".join(cells).strip():
                yield start, cells
            start = reader.line_num + 1
    except csv.Error:
        raise LogError(f"line {start}: a quotation mark is never closed, or a cell is huge") from None


def _separator(head: list[str]) -> str:
    if head and (stated := re.fullmatch(r'"?sep=([\t;|,])"?\s*', head[0])):
        return stated[1]
    body = head[len(head) // 2 :][:50]

    def kinds(separator: str) -> list[Kind]:
        """Of every cell, or none if most rows do not split."""
        try:
            rows = [cells for _, cells in _split(body, separator)]
        except LogError:
            return []
        if sum(len(cells) > 1 for cells in rows) <= len(rows) / 2:
            return []
        return [kind_of(cell) for cells in rows for cell in cells]

    for separator in "\t;|":
        if Kind.NUMBER in kinds(separator):
            return separator
    commas, spaces = kinds(","), kinds(" ")
    if Kind.NUMBER not in spaces:
        return ","
    # "1,5 2,3" splits at commas too, but leaves a cell that is no number.
    with_spaces = Kind.NUMBER not in commas or (Kind.TEXT in commas and Kind.TEXT not in spaces)
    return " " if with_spaces and not any(", " in line for line in body) else ","
