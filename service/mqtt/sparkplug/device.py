"""The metrics of one device, or an edge node's own: what its birth declared, and the latest of each."""

from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice
from math import inf
from typing import NamedTuple

import numpy as np

from service.config.fields import TOPIC_BYTES
from service.config.sparkplug import Address
from service.mqtt.sparkplug.codec import GOOD_QUALITY, Metric
from service.mqtt.sparkplug.datatypes import TEMPLATE, DataType, Value, datatype, from_wire
from service.values import excerpt

QUALITIES = {0: "bad", 500: "stale"}
# Names compared with one that is missing. More would delay the loops for the sake of a hint.
NAMES_COMPARED = 200


class Tag(NamedTuple):
    """One metric at one moment."""

    path: tuple[Metric, ...]
    """As it was born, after the instances of templates that it is a member of."""
    latest: Metric

    @property
    def kind(self) -> DataType:
        return datatype(self.path[-1].datatype)

    def value(self) -> Value:
        """Raises ValueError where there is none to trust."""
        kind, latest = self.kind, self.latest
        if not kind.field:
            raise ValueError(f"the metric's data type is {kind.name}, which holds no number, flag or text")
        if latest.quality != GOOD_QUALITY:
            raise ValueError(f"its quality is {QUALITIES.get(latest.quality, latest.quality)}")
        if latest.null or not latest.field:
            raise ValueError("the metric is null")
        if latest.field == "float_value":
            # The 20.6 that was meant, and not 20.600000381469727.
            return float(str(np.float32(latest.raw)))
        return from_wire(kind, latest.field, latest.raw)


class Device:
    def __init__(self, address: Address) -> None:
        self.address = address
        self.tags: dict[str, Tag] = {}
        self.aliases: dict[int, str] = {}
        self.alive: bool | None = None
        """None before the first birth or death."""
        self.certain = False
        """No birth can have been missed since the last, so the aliases hold."""
        self.current: set[str] = set()
        """The metrics of which no change can have been missed."""
        self.due = inf
        """When a birth that is awaited counts as overdue."""
        self.overdue = False

    def born(self, metrics: Iterable[Metric]) -> None:
        self.tags, self.aliases = {}, {}
        self._declare(metrics, (), "")
        self.alive = self.certain = True
        self.current, self.due, self.overdue = set(self.tags), inf, False

    def _declare(self, metrics: Iterable[Metric], parents: tuple[Metric, ...], prefix: str) -> None:
        for metric in metrics:
            name = prefix + metric.name
            if not metric.name or len(name) > TOPIC_BYTES or (metric.historical and name in self.tags):
                continue
            if metric.alias is not None and self.aliases.setdefault(metric.alias, name) != name:
                # An alias of two metrics says which of them is meant no better than none.
                self.aliases[metric.alias] = ""
            path = (*parents, metric._replace(members=()) if metric.members else metric)
            self.tags[name] = Tag(path, Metric() if metric.historical else path[-1])
            if metric.datatype == TEMPLATE:
                self._declare(metric.members, path, f"{name}/")

    def died(self) -> None:
        self.alive = self.certain = self.overdue = False
        self.current, self.due = set(), inf

    def doubt(self, due: float, certain: bool) -> None:
        """Changes may have been missed, and unless `certain` a birth too."""
        self.certain &= certain
        if self.alive is not False:
            self.current.clear()
            self.due = min(self.due, due)

    def resolve(self, metrics: Iterable[Metric], prefix: str = "") -> Iterable[tuple[str | None, Metric]]:
        """Each present value with its name, which is None if no birth has declared it."""
        for metric in metrics:
            if metric.historical:
                continue
            if metric.name:
                name = prefix + metric.name
            else:
                name = self.aliases.get(metric.alias, "") if self.certain and metric.alias is not None else ""
            if name not in self.tags:
                yield None, metric
            elif metric.members:
                yield from self.resolve(metric.members, f"{name}/")
            else:
                yield name, metric

    def update(self, name: str, metric: Metric) -> Tag:
        path, before = self.tags[name]
        if metric.field or metric.null:
            self.current.add(name)
        else:
            # Only the quality has changed.
            metric = before._replace(quality=metric.quality)
        tag = self.tags[name] = Tag(path, metric)
        return tag

    def has_alias(self, tag: Tag) -> bool:
        """Whether a command may go by alias. A stale or shared one could move another actuator."""
        aliases = (each.alias for each in tag.path if each.alias is not None)
        return self.certain and all(map(self.aliases.get, aliases))

    def lacks(self, name: str) -> str:
        near = get_close_matches(name, list(islice(self.tags, NAMES_COMPARED)), n=1)
        hint = f"did you mean {excerpt(near[0])}?" if near else "`check --connect` lists its metrics"
        return f"the birth certificate of {self.address} has no metric {excerpt(name)}; {hint}"

    @property
    def absence(self) -> str | None:
        """Why a command may not reach it."""
        if self.alive is False:
            return f"{self.address} is dead"
        if self.alive is None or (self.overdue and not self.certain):
            return f"no birth certificate has come from {self.address}"
        return None
