"""Where a table starts: title rows, the header, a row of units, then data."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from service.offline.logs.cells import Kind, kind_of, tidy
from service.offline.logs.grid import HEAD_ROWS, CellGrid, Row
from service.offline.logs.names import closest_matches, column_number, folded, split_unit
from service.offline.logs.signals import MAX_NAMES, FileRequest, LogError
from service.offline.words import count, plain, quoted

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%°/].*|-|[mkun]?(?:s|v|a|w|g|m|l|pa|bar|hz|wh)|secs?|seconds?|mins?|minutes?|h|hours?"
    r"|deg ?[cf]?|[cfk]|psi|rpm|ppm|gpm|units?|utc|[ymdhs:. -]{5,}",
    re.IGNORECASE,
)
# The first cell of a row that describes the columns without naming them.
_DESCRIBING = re.compile(r"desc(ription)?|comments?|units?|type|#(group|datatype|default)")


@dataclass(frozen=True)
class Column:
    name: str
    unit: str
    kind: Kind
    sample: list[str]
    """Its cells in the first rows of data."""


@dataclass(frozen=True)
class Layout:
    columns: list[Column]
    first_line: int = 1
    description: str = ""
    has_header: bool = True

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]


def column_of(name: str, sample: list[str]) -> Column:
    """For a format that names its values itself."""
    return Column(name, split_unit(name)[1], _usual_kind([[kind_of(cell)] for cell in sample], 0), sample)


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text))


def find_layout(grid: CellGrid, request: FileRequest) -> Layout:
    head = [(line, [cell.strip() for cell in cells]) for line, cells in islice(grid.rows(), HEAD_ROWS)]
    if not head:
        raise LogError("the file is empty")
    if max(len(cells) for _, cells in head) > MAX_NAMES:
        raise LogError(f"more than the limit of {MAX_NAMES:,} columns")
    kinds = [[kind_of(cell) for cell in cells] for _, cells in head]
    body = kinds[len(kinds) // 2 :]
    width = Counter(map(len, body)).most_common(1)[0][0]
    usual = [_usual_kind(body, column) for column in range(width)]
    if (start := _first_data_row(kinds, usual)) is None:
        opening = quoted(" ".join(head[0][1]))
        raise LogError(f"no rows of numbers were found; it seems to be other text, which starts {opening}")

    above = [(line, _uncommented(cells, grid)) for line, cells in head[:start]]
    header = _header(above, usual, request.wanted)
    if header and grid.positional and len(header[1]) < width - 1 + (Kind.DATE not in usual):
        # A title, unless names are what the user goes by.
        header = None if all(map(column_number, request.wanted)) else header
    below = [row for row in above if header and row[0] > header[0]]
    units = next((row for row in below if _is_units(row[1])), None)
    names = _lined_up(header, usual, grid) if header else []

    columns = []
    for position in range(max(width, len(names))):
        name = plain(_cell(names, position)) or f"column {position + 1}"
        unit = split_unit(name)[1] or plain(_cell(units[1], position) if units else "").strip("()[]-")
        sample = [_cell(cells, position) for _, cells in head[start:]]
        columns.append(Column(name, unit, _usual_kind(kinds[start:], position), sample))

    parts = [f"header on line {header[0]}" if header else "no header"]
    parts += [f"units on line {units[0]}"] if units else []
    if others := [line for line, _ in above if line not in (header and header[0], units and units[0])]:
        parts.append(f"{count(len(others), 'other line')} above the data passed over")
    return Layout(columns, head[start][0], ", ".join(parts), header is not None)


def _cell(cells: list[str], position: int) -> str:
    return cells[position] if position < len(cells) else ""


def _usual_kind(rows: list[list[Kind]], column: int) -> Kind:
    seen = Counter(row[column] for row in rows if column < len(row) and row[column] is not Kind.MISSING)
    return seen.most_common(1)[0][0] if seen else Kind.MISSING


def _first_data_row(kinds: list[list[Kind]], usual: list[Kind]) -> int | None:
    telling = [column for column, kind in enumerate(usual) if kind not in (Kind.TEXT, Kind.MISSING)]

    def is_data(row: list[Kind]) -> bool:
        # A spreadsheet writes midnight as a bare date.
        agree = [
            row[column] is usual[column] or (row[column], usual[column]) == (Kind.DATE, Kind.STAMP)
            for column in telling
            if column < len(row) and row[column] is not Kind.MISSING
        ]
        stamped = any(kind is Kind.STAMP is expected for kind, expected in zip(row, usual, strict=False))
        return 2 * len(row) > len(usual) and 2 * sum(agree) + stamped > len(agree)

    data = [is_data(row) for row in kinds]
    for start in range(len(data)):
        following = data[start : start + 8]
        names_follow = any(
            Kind.TEXT in row and Kind.NUMBER not in row and not is_data(row)
            for row in kinds[start : start + 4]
        )
        if data[start] and sum(following) >= 0.75 * len(following) and not names_follow:
            return start
    return None


def _uncommented(cells: list[str], grid: CellGrid) -> list[str]:
    """numpy, Octave and MATLAB write the header as a comment."""
    if grid.positional and cells[0] in ("#", "%", "//"):
        return cells[1:] or [""]
    return [re.sub(r"^[#%] +", "", cells[0]), *cells[1:]]


def _is_units(cells: list[str]) -> bool:
    filled = [tidy(cell) for cell in cells if cell]
    return bool(filled) and (
        folded(cells[0]) in ("unit", "units") or 2 * sum(map(is_unit, filled)) > len(filled)
    )


def _header(above: list[Row], usual: list[Kind], wanted: tuple[str, ...]) -> Row | None:
    """The row with the names that the user typed; else the last full row that is not units."""
    used = [column for column, kind in enumerate(usual) if kind is not Kind.MISSING]
    typed = [name for name in wanted if column_number(name) is None]

    def filled(cells: list[str]) -> int:
        return sum(kind_of(_cell(cells, column)) is Kind.TEXT for column in used)

    def merit(row: Row) -> tuple[int, bool, int, bool, int]:
        line, cells = row
        found = sum(bool(closest_matches(name, cells)[1]) for name in typed)
        return found, not _DESCRIBING.fullmatch(folded(cells[0])), filled(cells), not _is_units(cells), line

    named = [row for row in above if 2 * filled(row[1]) > len(used) or merit(row)[0] > 1]
    return max(named, key=merit, default=None)


def _lined_up(header: Row, usual: list[Kind], grid: CellGrid) -> list[str]:
    line, names = header[0], list(header[1])
    width = max(column for column, kind in enumerate(usual) if kind is not Kind.MISSING) + 1
    if grid.positional:
        names = [name.strip() for name in re.findall(r"[^\0]+(?:\0[(\[][^\0]*)?", "\0".join(names))]
        names = [name.replace("\0", " ") for name in names]
        if len(names) == width - 1 and Kind.DATE in usual and Kind.CLOCK in usual:
            names.insert(usual.index(Kind.CLOCK), "")
    if len(names) < width or (grid.positional and len(names) > width):
        raise LogError(
            f"the header on line {line} has {count(len(names), 'name')} but the rows have {width} cells; "
            "put quotation marks around cells that hold the separator"
        )
    return names
