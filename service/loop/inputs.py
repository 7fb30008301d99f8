"""Everything that can happen to a loop, as plain values. The same inputs at the same times give the
same commands, so a list of them is a complete recording. Values are in engineering units."""

from typing import Literal, NamedTuple


class Start(NamedTuple):
    """The first input, also after a restore: timeouts count from here, and ticks too unless from `origin`."""

    origin: float | None = None


class Stop(NamedTuple):
    """The service is stopping, or the loop was removed."""


class Tick(NamedTuple):
    """Time has reached `Loop.deadline`. An early or extra tick does no harm."""


class Reading(NamedTuple):
    """`sensor` counts the measurements, then the disturbances. `stamp` is the device's time, in seconds."""

    sensor: int
    value: float
    stamp: float | None = None
    retained: bool = False


class BadPayload(NamedTuple):
    """A message gave no value. `sensor` is None for a readback or a flag."""

    sensor: int | None
    reason: str


class Availability(NamedTuple):
    """`retained`: the broker replayed it, so it may be from before an outage."""

    sensor: int
    online: bool
    retained: bool = False


class Readback(NamedTuple):
    """What an actuator applies, or what another controller was heard to send it."""

    actuator: int
    value: float


class Inhibit(NamedTuple):
    inhibited: bool


class Request(NamedTuple):
    """An operator's request: the last level of a `set/` topic, and its payload."""

    name: str
    text: str


class Gap(NamedTuple):
    """Messages for this loop were dropped unread."""

    dropped: int


class Overloaded(NamedTuple):
    """Whether the service is short of time, so that samples are missed and learning should wait."""

    overloaded: bool


class Link(NamedTuple):
    """Whether commands can reach the broker. `stalled`: the connection held, so no message was missed."""

    up: bool
    stalled: bool = False


class Ownership(NamedTuple):
    """The newer instance that has taken this loop over, or None when this one drives it."""

    owner: str | None


InnerStatus = Literal["following", "limited", "commissioning", "open"]


class InnerReport(NamedTuple):
    """To the outer loop of a cascade: the setpoint that the inner loop really achieves, if known."""

    actuator: int
    status: InnerStatus
    value: float | None


class OuterCommand(NamedTuple):
    """To the inner loop of a cascade: its new setpoint."""

    sensor: int
    value: float


Input = (
    Start
    | Stop
    | Tick
    | Reading
    | BadPayload
    | Availability
    | Readback
    | Inhibit
    | Request
    | Gap
    | Overloaded
    | Link
    | Ownership
    | InnerReport
    | OuterCommand
)

Command = tuple[int, float]
"""An actuator's index and the value to send it. A relay gets one end of its range."""
