"""The loop that a segment starts from."""

from typing import Any

from estimators import ModelMatrix
from service.loop.checkpoint import restore_checkpoint, save_checkpoint
from service.loop.loop import Loop
from service.storage.recording import RecordingError, Segment


def restore(segment: Segment) -> tuple[Loop, bool]:
    """And whether it is whole. If not, it has the stored model and operator settings, and needs a `Start`."""
    if snapshot := segment.snapshot():
        try:
            loop = _fresh(segment)
            # A segment holds its settings once, in its heading.
            own = save_checkpoint(loop)
            checkpoint = {
                layer: snapshot[layer] | {"settings": own[layer]["settings"]} for layer in ("tuner", "parts")
            }
            restore_checkpoint(loop, checkpoint | {"facts": segment.facts})
            if not loop.event_log.drain() and _has_all(own["parts"], snapshot["parts"]):
                return loop, True
        except Exception:
            pass  # Another release's inner state may fail in any way; the facts remain.
    try:
        loop = _fresh(segment)
        restore_facts(loop, segment)
    except (ValueError, TypeError, LookupError) as error:
        raise RecordingError(f"{segment.path}: its heading is malformed: {error!r}") from None
    return loop, False


def restore_facts(loop: Loop, segment: Segment) -> None:
    restore_checkpoint(loop, {"facts": segment.facts, "tuner": {"settings": None, "state": {}}})


def _fresh(segment: Segment) -> Loop:
    given = segment.facts["file"]["model"]
    return Loop(segment.loop, segment.settings, given and ModelMatrix.from_dict(given))


def _has_all(own: Any, stored: Any) -> bool:
    """A part leaves alone what a snapshot lacks. That suits a restart, but is not the recorded state."""
    if isinstance(own, dict):
        return all(key in stored and _has_all(value, stored[key]) for key, value in own.items())
    if isinstance(own, list):
        return all(map(_has_all, own, stored))
    return True
