"""A log as the fit takes it: evenly sampled inputs and outputs."""

from dataclasses import dataclass

import numpy as np

from estimators.jit import Matrix
from service.offline.logs.signals import Remarks
from service.offline.logs.timeline import Timeline


@dataclass(frozen=True)
class Label:
    name: str
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


@dataclass(frozen=True, eq=False)
class Log:
    """`u` and `y` have a row for each sample, and NaN where a value is unknown."""

    u: Matrix
    y: Matrix
    inputs: list[Label]
    outputs: list[Label]
    sample_time: float
    timed: bool
    """False if the sample time is unknown, and 1 stands for one row."""
    remarks: Remarks
    stamps: Timeline | None = None
    """None if the samples are just a sample time apart from 0."""
    resampled: bool = False
    """To a sample time that the user chose."""
    rest_rows: int = 0
    """Leading rows that were not logged, and stand for the plant at rest before the log."""
    rejected: int = 0
    """Rows that had every value, until one was found to be bad."""

    @property
    def time_unit(self) -> str:
        """What times are counted in. Without a clock that is the file's rows, even after decimation."""
        return "second" if self.timed else "sample" if self.sample_time == 1 else "row"

    @property
    def timeline(self) -> Timeline:
        return self.stamps or Timeline.of(self.sample_time * np.arange(len(self.y), dtype=float), self.timed)

    @property
    def samples(self) -> int:
        """How many logged rows have every value."""
        complete = np.isfinite(self.u).all(axis=1) & np.isfinite(self.y).all(axis=1)
        return int(complete.sum()) - int(np.atleast_1d(complete)[: self.rest_rows].sum()) + self.rejected
