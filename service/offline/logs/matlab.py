"""MATLAB files up to version 7: each vector, and each column of a matrix, is a signal."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatlabOpaque

from estimators.jit import Vector
from service.offline.archives import check_unpacked_size
from service.offline.logs.cells import cell_text
from service.offline.logs.grid import HEAD_ROWS, CellGrid, Row
from service.offline.logs.layout import Layout, column_of
from service.offline.logs.signals import MAX_NAMES, MAX_ROWS, FileRequest, LogError, Signal, too_many_rows
from service.offline.logs.table import read_columns
from service.offline.logs.time_axis import stated_sample_time, time_columns
from service.offline.words import count, plain

_DEEPEST = 6  # levels of structures and cells
# Version 4 has no signature: a type, two sizes, a flag for complex numbers, and the first name.
_VERSION_4 = re.compile(rb"[\0-\x34]\0\0\0...\0...\0[\0\1]\0\0\0.\0\0\0[A-Za-z]", re.DOTALL)
_OBJECTS = "Objects (timeseries, table, iddata) cannot be read; save their data as plain arrays"


def is_matlab(start: bytes) -> bool:
    return start.startswith(b"MATLAB 5") or bool(_VERSION_4.match(start))


class Matlab:
    def __init__(self, request: FileRequest) -> None:
        self._request, self._has_objects = request, False
        check_unpacked_size(request.path)
        try:
            with warnings.catch_warnings(action="ignore"):
                variables = loadmat(str(request.path), appendmat=False, simplify_cells=True)
        except Exception as error:  # scipy reports damage as any of a dozen errors
            raise LogError(f"cannot be opened as a MATLAB file ({plain(str(error))})") from None
        arrays = {
            plain(name): values
            for key, value in variables.items()
            if not key.startswith("__")
            for name, values in self._arrays(key, value, 0)
        }
        scalars = [
            column_of(name.rpartition(".")[2], [cell_text(float(each[0]))])
            for name, each in arrays.items()
            if len(each) == 1
        ]
        self._sample_time = stated_sample_time(Layout(scalars))
        self._vectors = {name: values for name, values in arrays.items() if len(values) > 1}
        self.names = list(self._vectors)
        if not self.names:
            raise LogError(f"the MATLAB file holds no vector or matrix of real numbers. {_OBJECTS}")
        request.remarks.note(f"Read as a MATLAB file with {count(len(self.names), 'vector')}.")
        if self._has_objects:
            request.remarks.note(f"{_OBJECTS}.")

    def _arrays(self, name: str, value: Any, depth: int) -> Iterator[tuple[str, Vector]]:
        if depth > _DEEPEST or isinstance(value, MatlabOpaque):
            self._has_objects = True
        elif isinstance(value, dict):
            for key, item in value.items():
                yield from self._arrays(f"{name}.{key}", item, depth + 1)
        elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
            for number, item in enumerate(list(value)[:MAX_NAMES], 1):
                yield from self._arrays(f"{name}.{number}", item, depth + 1)
        elif (array := np.atleast_1d(value)).dtype.kind in "biuf" and array.ndim <= 2 and array.size:
            if max(array.shape) > MAX_ROWS:
                raise too_many_rows()
            if array.ndim == 1:
                yield name, array
            else:
                # Time runs along the longer side.
                columns = array.T if array.shape[0] >= array.shape[1] else array
                yield from ((f"{name}.{number}", column) for number, column in enumerate(columns, 1))

    def _layout(self, names: list[str]) -> Layout:
        heads = (self._vectors[name][:HEAD_ROWS].astype(float).tolist() for name in names)
        return Layout([column_of(n, list(map(cell_text, h))) for n, h in zip(names, heads, strict=True)])

    def _clock(self, name: str, taken: list[str]) -> list[str]:
        """The time among the vectors as long as `name`; one in the same structure comes first."""
        alike = [other for other, values in self._vectors.items() if len(values) == len(self._vectors[name])]
        alike.sort(key=lambda other: other.split(".")[0] != name.split(".")[0] or "." not in name)
        signals = [position for position, other in enumerate(alike) if other in taken]
        return [alike[position] for position in time_columns(self._layout(alike), signals, self._request)]

    @property
    def signal_positions(self) -> list[int]:
        return [position for position, name in enumerate(self.names) if name not in self._clock(name, [])]

    def read(self, chosen: list[int]) -> list[Signal]:
        names = [self.names[position] for position in chosen]
        return [self._read(name, self._clock(name, names)) for name in names]

    def _read(self, name: str, clock: list[str]) -> Signal:
        columns = [name, *clock]

        def rows() -> Iterator[Row]:
            cells = (map(cell_text, self._vectors[each].astype(float).tolist()) for each in columns)
            return enumerate(map(list, zip(*cells, strict=True)), 1)

        layout, timed = self._layout(columns), list(range(1, len(columns)))
        return read_columns(
            CellGrid(rows, ""), layout, self._request, [0], timed, sample_time=self._sample_time
        )[0]
