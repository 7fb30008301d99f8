"""Spreadsheets."""

import zipfile
from collections.abc import Iterator
from itertools import islice

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from service.offline.logs.cells import Kind, cell_text, kind_of
from service.offline.logs.grid import HEAD_ROWS, CellGrid, Row
from service.offline.logs.names import closest_matches, positions
from service.offline.logs.signals import MAX_BYTES, FileRequest, LogError
from service.offline.words import quoted

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(start: bytes) -> bool:
    return start.startswith((_ZIP, _OLD_EXCEL))


def open_workbook(request: FileRequest) -> CellGrid:
    try:
        if zipfile.is_zipfile(request.path):
            with zipfile.ZipFile(request.path) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                    raise LogError(f"unpacks to more than the limit of {MAX_BYTES // 10**6} MB")
        with request.path.open("rb") as file:
            sheet = _choose_sheet(CalamineWorkbook.from_filelike(file), request)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise LogError(
            f"it seems to be an office document or an archive, but cannot be opened as a workbook ({error})"
        ) from None
    return CellGrid(lambda: _rows(sheet), f"sheet {quoted(sheet.name)} of a workbook")


def _choose_sheet(book: CalamineWorkbook, request: FileRequest) -> CalamineSheet:
    listing = ", ".join(map(quoted, book.sheet_names))
    if stated := request.options.sheet:
        if not (found := positions(stated, book.sheet_names)):
            raise LogError(f"no sheet {quoted(stated)}; the sheets are {listing}")
        request.remarks.heed("sheet")
        return book.get_sheet_by_index(found[0])

    def score(sheet: CalamineSheet) -> tuple[bool, int]:
        cells = [cell.strip() for _, row in islice(_rows(sheet), HEAD_ROWS) for cell in row]
        has_numbers = sum(kind_of(cell) is Kind.NUMBER for cell in cells[-200:]) >= 10
        return has_numbers, sum(bool(closest_matches(name, cells[:5000])[1]) for name in request.wanted)

    sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
    scores = [score(sheet) for sheet in sheets]
    if scores.count(max(scores)) > 1 and max(scores)[0]:
        raise LogError(f"several sheets hold such a table ({listing}); choose one with --sheet")
    return sheets[scores.index(max(scores))]


def _rows(sheet: CalamineSheet) -> Iterator[Row]:
    if sheet.start is None:
        return
    for line, row in enumerate(sheet.iter_rows(), start=1):
        cells = [cell_text(cell) for cell in row]
        if "".join(cells).strip():
            yield line, cells
