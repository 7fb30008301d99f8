"""Saving and restoring the small parts of a loop."""

from functools import cache
from typing import Any, ClassVar

_PLAIN = frozenset({bool, int, float, str, type(None)})


class Stateful:
    """What is stored is plain values, other `Stateful`s, or lists of either."""

    STATE: ClassVar[tuple[str, ...]] = ()
    """The stored keys. They are a file format: add, but never rename."""
    ATTRIBUTES: ClassVar[tuple[tuple[str, str], ...]] = ()
    """(key, attribute) for each key whose attribute has another name."""

    def snapshot(self) -> dict[str, Any]:
        snapshot = {}
        for key, name in _stored(self.STATE, self.ATTRIBUTES):
            value = getattr(self, name)
            snapshot[key] = value if type(value) in _PLAIN else _copy(value)
        return snapshot

    def restore(self, snapshot: dict[str, Any]) -> None:
        """An attribute that an older snapshot lacks keeps its starting value."""
        for key, name in _stored(self.STATE, self.ATTRIBUTES):
            if key not in snapshot:
                continue
            present = getattr(self, name)
            if isinstance(present, Stateful):
                present.restore(snapshot[key])
            elif _holds_parts(present):
                for part, saved in zip(present, snapshot[key], strict=True):
                    part.restore(saved)
            else:
                setattr(self, name, _copy(snapshot[key]))


@cache
def _stored(keys: tuple[str, ...], attributes: tuple[tuple[str, str], ...]) -> list[tuple[str, str]]:
    names = dict(attributes)
    return [(key, names.get(key, key)) for key in keys]


def _holds_parts(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], Stateful)


def _copy(value: Any) -> Any:
    if _holds_parts(value):
        return [part.snapshot() for part in value]
    if isinstance(value, Stateful):
        return value.snapshot()
    return value.copy() if isinstance(value, list | dict) else value
