"""The kinds of file that a log can be."""

from collections.abc import Callable

from service.offline.logs.cells import Kind, kind_of
from service.offline.logs.delimited import open_delimited
from service.offline.logs.foreign import foreign_bytes
from service.offline.logs.layout import find_layout
from service.offline.logs.matlab import Matlab, is_matlab
from service.offline.logs.names import closest_matches, column_number, positions
from service.offline.logs.recorded import open_recorded
from service.offline.logs.records import Records, find_dialect
from service.offline.logs.signals import MAX_BYTES, FileRequest, LogError, Source
from service.offline.logs.table import open_table
from service.offline.logs.text import Text, open_text
from service.offline.logs.workbook import is_workbook, open_workbook
from service.storage.recording import is_segment

_START = 512  # bytes; a tar archive's mark lies this deep


def _open_lines(request: FileRequest) -> Source:
    text = open_text(request)
    dialect, has_names = find_dialect(text, request.wanted)
    if dialect and not _is_table(text, request, has_names):
        return Records(text, dialect, request)
    return open_table(open_delimited(text), request)


def _is_table(text: Text, request: FileRequest, records_have_names: bool) -> bool:
    """For lines that read as records too: a table may have `mode=2` in it, or be time, tag and value."""
    try:
        layout = find_layout(open_delimited(text), request)
    except LogError:
        return False
    columns = layout.columns
    if all(column_number(name) for name in request.wanted):
        asked = [n for name in request.wanted for n in positions(name, layout.names)]
        return len(asked) >= len(request.wanted) and all(columns[n].kind is Kind.NUMBER for n in asked)
    headed = layout.has_header and all(kind_of(name) is Kind.TEXT for name in layout.names)
    offered = [*layout.names, *(cell for each in columns if each.kind is Kind.TEXT for cell in each.sample)]
    has_names = any(closest_matches(name, offered)[1] for name in request.wanted)
    return headed and (has_names or not records_have_names)


# A new format is one line here: a test of the file's first bytes, and what opens it as a `Source`.
# The first test that passes decides.
FORMATS: tuple[tuple[Callable[[bytes], bool], Callable[[FileRequest], Source]], ...] = (
    (is_segment, open_recorded),
    (is_workbook, lambda request: open_table(open_workbook(request), request)),
    (is_matlab, Matlab),
    (lambda start: not foreign_bytes(start), _open_lines),
)


def open_source(request: FileRequest) -> Source:
    path = request.path
    if path.is_dir():
        return open_recorded(request)
    if path.exists() and not path.is_file():
        raise LogError("not a regular file")
    if (size := path.stat().st_size) > MAX_BYTES:
        raise LogError(f"{size / 1e6:,.0f} MB is more than the limit of {MAX_BYTES // 10**6} MB; export less")
    with path.open("rb") as file:
        start = file.read(_START)
    for recognises, opener in FORMATS:
        if recognises(start):
            return opener(request)
    raise LogError(foreign_bytes(start))
