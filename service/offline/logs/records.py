"""Text with a record on each line, as signals. A record may hold any of them, and its own time."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice

from service.offline.logs.cells import Kind, kind_of
from service.offline.logs.dialects import COUNT, DIALECTS, STAMP, UPTIME, Dialect, Fields
from service.offline.logs.grid import HEAD_ROWS, CellGrid, Row
from service.offline.logs.layout import Layout, column_of
from service.offline.logs.names import closest_matches, column_number, folded
from service.offline.logs.signals import MAX_NAMES, FileRequest, LogError, Signal
from service.offline.logs.table import read_columns
from service.offline.logs.text import Text
from service.offline.logs.time_axis import time_columns
from service.offline.words import count, plain, quoted

# Lines that the dialect is judged by. A printer's log opens with its whole configuration.
_HEAD_LINES, _HEAD_CHARACTERS = 5000, 1 << 20
# A name on fewer lines than this may be in the preamble of a table.
_FEWEST_RECORDS = 8
# Without times, a signal in less than this share of the rows is sent on change, and holds.
_ON_CHANGE_SHARE = 0.8


def find_dialect(text: Text, wanted: tuple[str, ...]) -> tuple[str | None, bool]:
    """The dialect of the lines, if any; and whether they hold a name that is wanted."""
    head, size = [], 0
    for line in islice(filter(str.strip, text.lines()), _HEAD_LINES):
        head.append(line)
        if (size := size + len(line)) > _HEAD_CHARACTERS:
            break
    typed = [name for name in wanted if column_number(name) is None]

    def merit(dialect: str) -> tuple[int, int]:
        records = [fields for fields in map(DIALECTS[dialect], head) if fields]
        seen = Counter(name for fields in records for name in fields)
        usual = [name for name, lines in seen.items() if lines >= min(_FEWEST_RECORDS, len(head) / 2)]
        found = sum(bool(closest_matches(name, usual)[1]) for name in typed)
        return found, sum(any(name in fields for name in usual[:50]) for fields in records)

    merits = {dialect: merit(dialect) for dialect in DIALECTS}
    best = max(merits, key=lambda dialect: merits[dialect])
    found, lines = merits[best]
    return best if found or 2 * lines > len(head) else None, found > 0


class Records:
    def __init__(self, text: Text, dialect: str, request: FileRequest) -> None:
        self._text, self._request = text, request
        self._parse: Dialect = DIALECTS[dialect]
        self._samples: dict[str, list[str]] = {}
        self._beside: dict[str, dict[str, None]] = {}
        """For each name, those that share a line with it."""
        records, others = self._survey()
        self._aliases = self._other_spellings()
        # What opens a line comes last, so that column numbers count only the named values.
        self._keys = sorted(
            (key for key in self._samples if key not in self._aliases),
            key=lambda key: key in (STAMP, UPTIME, COUNT),
        )
        self.names = [plain(key) for key in self._keys]
        note = f"Read as {dialect} in {text.encoding_name}: {count(records, 'record')}"
        passed = (
            f"; {count(len(others), 'other line')} passed over (first line {others[0]})" if others else ""
        )
        request.remarks.note(f"{note} with {count(len(self.names), 'name')}{passed}.")

    def _survey(self) -> tuple[int, list[int]]:
        records, others = 0, []
        shapes: set[tuple[str, ...]] = set()
        for number, line in enumerate(self._text.lines(), 1):
            if not (fields := self._parse(line)):
                others += [number] if line.strip() else []
                continue
            records += 1
            for name, cell in fields.items():
                if len(sample := self._samples.setdefault(name, [])) < HEAD_ROWS:
                    sample.append(cell)
            if len(self._samples) > MAX_NAMES:
                raise LogError(f"more than the limit of {MAX_NAMES:,} names; log fewer topics")
            if len(shapes) < MAX_NAMES and (shape := tuple(fields)) not in shapes:
                shapes.add(shape)
                beside = dict.fromkeys(shape)
                for name in shape:
                    if len(beside) > len(self._beside.get(name, ())):
                        self._beside[name] = beside
        return records, others

    def _other_spellings(self) -> dict[str, str]:
        """Names on a few lines that are a usual one in other letter case. `t` beside `T` is not."""
        rare = [key for key, sample in self._samples.items() if len(sample) < _FEWEST_RECORDS]
        usual = {folded(key): key for key in self._samples.keys() - rare}
        alike = ((key, usual[folded(key)]) for key in rare if folded(key) in usual)
        return {key: other for key, other in alike if other not in self._beside.get(key, ())}

    @property
    def signal_positions(self) -> list[int]:
        clock = self._clock(self._keys, [])
        return [
            position
            for position, key in enumerate(self._keys)
            if key not in clock and kind_of(self._samples[key][0]) is Kind.NUMBER
        ]

    def _layout(self, keys: list[str]) -> Layout:
        return Layout([column_of(plain(key), self._samples[key]) for key in keys])

    def _clock(self, keys: list[str], taken: list[str]) -> tuple[str, ...]:
        """Which of `keys` hold the time. The logger's own comes first, as all signals share it."""
        options = self._request.options
        if not options.time and (logged := [key for key in keys if key in (STAMP, UPTIME)]):
            return (logged[0],)
        signals = [position for position, key in enumerate(keys) if key in taken]
        return tuple(keys[position] for position in time_columns(self._layout(keys), signals, self._request))

    def _own_clock(self, key: str, taken: list[str]) -> tuple[str, ...]:
        beside = [self._aliases.get(name, name) for name in self._beside.get(key, [key])]
        stated = self._request.options.time
        if not all(closest_matches(name, beside)[1] for name in stated):
            return ()
        return self._clock(beside, taken)

    def read(self, chosen: list[int]) -> list[Signal]:
        keys = [self._keys[position] for position in chosen]
        clocks = {key: self._own_clock(key, keys) for key in keys}
        if not all(clocks.values()):
            clock = self._clock(self._keys, keys)
            return self._read(keys, clock, self._rounds([*keys, *clock]))
        signals: dict[str, Signal] = {}
        for clock in dict.fromkeys(clocks.values()):
            own = [key for key in keys if clocks[key] == clock]
            rows = ((line, fields) for line, fields in self._records() if not fields.keys().isdisjoint(own))
            signals.update(zip(own, self._read(own, clock, rows), strict=True))
        return [signals[key] for key in keys]

    def _records(self) -> Iterator[tuple[int, Fields]]:
        for line, fields in enumerate(map(self._parse, self._text.lines()), 1):
            for alias in self._aliases.keys() & fields.keys():
                fields[self._aliases[alias]] = fields.pop(alias)
            yield line, fields

    def _read(
        self, keys: list[str], clock: tuple[str, ...], records: Iterator[tuple[int, Fields]]
    ) -> list[Signal]:
        columns = [*keys, *clock]

        def rows() -> Iterator[Row]:
            return ((line, [fields.get(key, "") for key in columns]) for line, fields in records)

        positions = list(range(len(columns)))
        return read_columns(
            CellGrid(rows, ""),
            self._layout(columns),
            self._request,
            positions[: len(keys)],
            positions[len(keys) :],
            blank_is_absent=True,
        )

    def _rounds(self, keys: list[str]) -> Iterator[tuple[int, Fields]]:
        """Rows from lines that have no time of their own: one for each turn through the names."""
        order: dict[str, int] = {}
        rows: list[tuple[int, Fields]] = []
        latest, joined = len(keys), False
        for line, fields in self._records():
            if not (own := {key: fields[key] for key in keys if key in fields}):
                continue
            ranks = [order.setdefault(key, len(order)) for key in own]
            if min(ranks) <= latest:
                rows.append((line, own))
            else:
                rows[-1][1].update(own)
                joined = True
            latest = max(ranks)
        if joined:
            self._request.remarks.warn(
                "The signals are on separate lines with no times, so each turn through them is taken as one "
                "row, and the delay may be out by one. For MQTT, log with mosquitto_sub -F '%U %t %p'."
            )
        for key in keys:
            if sum(key in fields for _, fields in rows) < _ON_CHANGE_SHARE * len(rows):
                self._request.remarks.note(
                    f"{quoted(key)} comes less often; each value holds until the next."
                )
                held = ""
                for _, fields in rows:
                    held = fields.setdefault(key, held)
        return iter(rows)
