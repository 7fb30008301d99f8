"""Saving and restoring the small parts of a loop."""

from collections.abc import Iterator
from typing import Any, ClassVar


class Stateful:
    """What is stored is plain values, other `Stateful`s, or lists of either."""

    STATE: ClassVar[tuple[str, ...]] = ()
    """The stored keys. They are a file format: add, but never rename."""
    ATTRIBUTES: ClassVar[tuple[tuple[str, str], ...]] = ()
    """(key, attribute) for each key whose attribute has another name."""

    def snapshot(self) -> dict[str, Any]:
        return {key: _copy(getattr(self, name)) for key, name in self._stored()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """An attribute that an older snapshot lacks keeps its starting value."""
        for key, name in self._stored():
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

    def _stored(self) -> Iterator[tuple[str, str]]:
        names = dict(self.ATTRIBUTES)
        return zip(self.STATE, map(names.get, self.STATE, self.STATE), strict=True)


def _holds_parts(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], Stateful)


def _copy(value: Any) -> Any:
    if _holds_parts(value):
        return [part.snapshot() for part in value]
    if isinstance(value, Stateful):
        return value.snapshot()
    return value.copy() if isinstance(value, list | dict) else value
