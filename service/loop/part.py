"""Snapshots for the small parts of a loop."""

from typing import Any, ClassVar


class Part:
    """Names in `STATE` the attributes that change. They hold plain values, parts, or lists of either."""

    STATE: ClassVar[tuple[str, ...]] = ()

    def snapshot(self) -> dict[str, Any]:
        return {name: _copy(getattr(self, name)) for name in self.STATE}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """An attribute that an older snapshot lacks keeps its starting value."""
        for name in self.STATE:
            if name not in snapshot:
                continue
            present = getattr(self, name)
            if isinstance(present, Part):
                present.restore(snapshot[name])
            elif _holds_parts(present):
                for part, saved in zip(present, snapshot[name], strict=True):
                    part.restore(saved)
            else:
                setattr(self, name, _copy(snapshot[name]))


def _holds_parts(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], Part)


def _copy(value: Any) -> Any:
    if _holds_parts(value):
        return [part.snapshot() for part in value]
    if isinstance(value, Part):
        return value.snapshot()
    return value.copy() if isinstance(value, list | dict) else value
