"""Text files: their encoding, and their lines."""

import codecs
import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path

import charset_normalizer

from service.offline.logs.foreign import foreign_text
from service.offline.logs.grid import HEAD_ROWS
from service.offline.logs.names import folded
from service.offline.logs.signals import MAX_ROWS, FileRequest, LogError, too_many_rows

# The codecs that start with a byte-order mark.
_MARKED = ("utf-8-sig", "utf-16", "utf-32")
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "gb18030",
    "cp932",
    "cp949",
    "cp950",
    "cp1253",
    "cp1254",
    "cp850",
)
_JSON_DOCUMENT = re.compile(r'\s*(?:\[\s*\{\s*"|\{[ \t]*\n\s*")')
_NEXT_RECORD = re.compile(r"[\s,\[\]]*(?=\{)")
_SAMPLE_BYTES = 1 << 18
_LONGEST_LINE = 1 << 20  # characters; thousands of columns fit


@dataclass(frozen=True)
class Text:
    path: Path
    encoding: str

    @property
    def encoding_name(self) -> str:
        return codecs.lookup(self.encoding).name.removesuffix("-sig").upper()

    def lines(self) -> Iterator[str]:
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            while line := file.readline(_LONGEST_LINE):
                if len(line) == _LONGEST_LINE:
                    raise LogError(
                        f"a line is longer than {_LONGEST_LINE:,} characters, so this is not a log"
                    )
                yield line


class _JsonRecords(Text):
    """A JSON list of records, or records that span lines, with each record as a line."""

    def lines(self) -> Iterator[str]:
        whole, decoder = self.path.read_text(encoding=self.encoding, errors="replace"), json.JSONDecoder()
        end = 0
        for number in count(1):
            if not (opening := _NEXT_RECORD.match(whole, end)):
                break
            try:
                end = decoder.raw_decode(whole, opening.end())[1]
            except (ValueError, RecursionError):
                raise LogError(f"it seems to be a JSON document, but record {number:,} is damaged") from None
            if number > MAX_ROWS:
                raise too_many_rows()
            yield whole[opening.end() : end].replace("\n", " ")
        if number <= 2:
            raise LogError("it seems to be one JSON document; write it as a list of records, or as CSV")


def open_text(request: FileRequest) -> Text:
    text = Text(request.path, _encoding(request))
    with text.path.open(encoding=text.encoding, errors="replace") as file:
        start = file.read(200)
    if message := foreign_text(start):
        raise LogError(message)
    if _JSON_DOCUMENT.match(start):
        return _JsonRecords(text.path, text.encoding)
    _check_rows(text.path)
    if any("\0" in line.strip("\0\r\n") for line in islice(filter(str.strip, text.lines()), 5)):
        raise LogError("it seems to be binary data of an unknown kind; export the data as CSV")
    return text


def _check_rows(path: Path) -> None:
    ends = Counter[bytes]()
    with path.open("rb") as file:
        while block := file.read(1 << 22):
            ends.update({end: block.count(end) for end in (b"\n", b"\r")})
            if max(ends.values()) > MAX_ROWS + HEAD_ROWS:
                raise too_many_rows()


def _encoding(request: FileRequest) -> str:
    with request.path.open("rb") as file:
        sample = file.read(_SAMPLE_BYTES)
    if (marked := json.detect_encoding(sample)) in _MARKED:
        return marked
    if stated := request.options.encoding:
        try:
            b"a".decode(stated, errors="replace")
        except (LookupError, UnicodeError):
            raise LogError(f"--encoding {stated} is unknown; try utf-8, cp1252 or gb18030") from None
        request.remarks.heed("encoding")
        return stated
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if sample[start::2].count(0) > len(sample) / 3:
            return encoding
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(sample)
    broken = text.count("\ufffd") - sample.count("\ufffd".encode())
    if 2 * broken <= sum(not letter.isascii() for letter in text):
        return "utf-8"
    return _code_page(sample, request.wanted)


def _code_page(sample: bytes, wanted: tuple[str, ...]) -> str:
    """A log has too few words for a detector alone, so the names that the user typed come first."""
    words = b"\n".join(dict.fromkeys(line for line in sample.splitlines() if not line.isascii()))[:20_000]
    detected = [
        match.encoding for match in charset_normalizer.from_bytes(words, cp_isolation=list(_CODE_PAGES))
    ]
    western = not re.search(rb"[\x80-\xff]{3}", words)
    pages = ["cp1252"] * western + detected + list(_CODE_PAGES)

    def names_found(page: str) -> int:
        text = folded(words.decode(page, errors="replace"))
        return sum(folded(name) in text for name in wanted if not name.isascii())

    return max(pages, key=names_found)
