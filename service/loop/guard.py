"""The output guard, between the controller and the actuators. docs/safety.md states what it guarantees.

It knows nothing of the tuner, and of the plant only each command's direction and dead time.
Signals are shares of their ranges, and times are samples.
"""

from math import copysign, inf, isnan, nan

from service.loop.action import Action
from service.loop.stateful import Stateful

# The least movement that counts as one: well over the smoothed noise of a usable sensor.
MOVEMENT = 0.005
ON_SETPOINT = 2 * MOVEMENT
# A measurement that runs on by this much has driven its command over the whole range.
FULL_CUTBACK = 0.03
# In dead times: how long a controller has to turn the measurement, and how long a return may stall.
GRACE, STALL = 2, 12
# With no model there is no time scale. This many samples outlast the dead time of a usual plant.
GRACE_WITHOUT_MODEL, LONGEST_GRACE = 30, 240
# The measurement's speed is taken over this many samples.
SLOW_SAMPLES = 10
# A mean command this near to the safe one is not what made the measurement run away.
NEARLY_SAFE = 0.05


class DirectionGuard(Stateful):
    """One command, against the measurement that it is known to move."""

    STATE = ("error", "side", "mark", "returning", "age", "mean", "inherited", "entry", "overruled")
    ATTRIBUTES = (("inherited", "takeover_limit"),)

    def __init__(self, excursion: float) -> None:
        self._excursion = excursion
        self.mean = nan
        """Of the recent commands."""
        self.takeover_limit = inf
        """On taking over, an error beyond this that the command drives turns it off until that turns."""
        self.reset()

    def reset(self) -> None:
        self.error = self.side = self.mark = 0.0
        self.returning, self.age = False, 0
        self.entry: list[float] | None = None
        """The measurement's distance, the command and the samples overdue, since the excursion was passed."""
        self.overruled = False
        """The controller failed to turn the measurement, and gets no more time until that is back."""

    def limit(self, y: float, setpoint: float, last: float, wanted: float, action: Action) -> float:
        side, error = copysign(1, y - setpoint), abs(y - setpoint)
        self._track(side, side * y, error, action.dead_time)
        window = min(STALL * action.dead_time, LONGEST_GRACE)
        self.mean = last if isnan(self.mean) else self.mean + (last - self.mean) / window
        if error > self.takeover_limit and side == action.sign and not self.returning:
            return 0.0
        self.takeover_limit = inf
        if error <= self._excursion or (self.returning and not self.overruled):
            self.entry = None
            return wanted
        push = side * action.sign
        # A controller may take back its own counter-move: holding that would feed an oscillation.
        entry = self.entry = self.entry or [side * y, push * max(push * last, push * self.mean), 0]
        bound = entry[1]
        overdue = self.overruled or self.age > GRACE * action.dead_time
        if overdue:
            entry[2] += 1
            bound -= push * (
                max(side * y - entry[0], 0) / FULL_CUTBACK + entry[2] / (STALL * action.dead_time)
            )
        bound = min(max(bound, 0.0), 1.0)
        if push * (wanted - bound) <= 0:
            return wanted
        self.overruled = overdue
        return bound

    def _track(self, side: float, distance: float, error: float, dead_time: float) -> None:
        """Whether the measurement is coming back, and for how long that has been so or not."""
        upset = self.entry is None and error > self.error + self._excursion / 4
        self.error, self.age = error, self.age + 1
        if side != self.side or upset or error < ON_SETPOINT:
            self.reset()
            self.error, self.side, self.mark = error, side, distance
        elif distance < self.mark - MOVEMENT:
            self.mark, self.returning, self.age = distance, True, 0
        elif not self.returning:
            self.mark = max(self.mark, distance)
        elif distance > self.mark + MOVEMENT or self.age > STALL * dead_time:
            self.mark, self.returning, self.age = distance, False, 0


class RunawayGuard(Stateful):
    """One measurement, while there is no model. It may stray by the excursion from the nearest that it has
    been to its setpoint, or from where it first stood under the safe command."""

    STATE = ("origin", "low", "high", "furthest", "age", "patience")
    ATTRIBUTES = (("patience", "grace"),)

    def __init__(self, excursion: float) -> None:
        self._excursion, self.grace = excursion, GRACE_WITHOUT_MODEL
        self.origin = nan
        self.reset()

    def reset(self) -> None:
        self.low, self.high, self.furthest, self.age = -inf, inf, 0.0, 0

    def running_away(self, y: float, setpoint: float) -> float:
        """1 upwards, -1 downwards, else 0. It lasts until the measurement is back, or fails to turn."""
        # At an end of its range the sensor hides what may still be running.
        hidden = MOVEMENT if self.grace > GRACE_WITHOUT_MODEL and not MOVEMENT < y < 1 - MOVEMENT else 0.0
        self.low, self.high = (
            min(max(self.low, y) + hidden, setpoint),
            max(min(self.high, y) - hidden, setpoint),
        )
        low, high = (
            (self.low, self.high)
            if isnan(self.origin)
            else (min(self.low, self.origin), max(self.high, self.origin))
        )
        beyond = max(y - high, low - y) - self._excursion
        if beyond <= 0:
            self.furthest, self.age = 0.0, 0
            return 0.0
        self.age += 1
        if self.age == 1 or beyond < self.furthest - MOVEMENT:
            self.furthest, self.age = beyond, 1
        self.furthest = max(self.furthest, beyond)
        if self.age > self.grace:
            # The controller gets another chance; and the guard, should it come to that, twice as long.
            room, self.grace = beyond + FULL_CUTBACK, min(2 * self.grace, LONGEST_GRACE)
            self.low, self.high = low - room * (y < setpoint), high + room * (y > setpoint)
        return copysign(1, y - setpoint)


class OutputGuard(Stateful):
    STATE = ("started", "smooth", "slow", "recent", "directions", "runaways")

    def __init__(self, excursion: float, outputs: int, safe: list[float]) -> None:
        self._excursion, self._safe, self.started = excursion, safe, False
        self.directions = [DirectionGuard(excursion) for _ in safe]
        self.runaways = [RunawayGuard(excursion) for _ in range(outputs)]
        self.smooth, self.slow = [nan] * outputs, [nan] * outputs
        self.recent = safe.copy()
        """The mean commands that led up to a runaway."""

    def limit(
        self,
        y: list[float],
        setpoint: list[float],
        last: list[float],
        wanted: list[float],
        actions: list[Action],
    ) -> list[float]:
        """The commands to send. `actions` is empty while the direction is unknown."""
        if not self.started:
            self.started = True
            if all(abs(a - b) <= NEARLY_SAFE for a, b in zip(last, self._safe, strict=True)):
                for runaway, level in zip(self.runaways, y, strict=True):
                    runaway.origin = level
        smooth = self.smooth = _smoothed(self.smooth, y, 2)
        if not actions or actions[0].dead_time == inf:
            sides = list(map(RunawayGuard.running_away, self.runaways, smooth, setpoint))
            if not any(sides):
                self.recent = _smoothed(self.recent, last, GRACE_WITHOUT_MODEL / 2)
            elif not actions:
                return list(map(_on_safe_side, wanted, self.recent, self._safe))
            # Not to the limit that is far from safe: behind an unknown dead time, full power is the danger.
            elif abs((limit := float(sides[0] != actions[0].sign)) - self._safe[0]) <= 0.5:
                return [limit]
        limited = wanted.copy()
        for j, action in enumerate(actions):
            i = action.output
            limited[j] = self.directions[j].limit(smooth[i], setpoint[i], last[j], wanted[j], action)
        return limited

    def follow(
        self, y: list[float], setpoint: list[float], applied: list[float], actions: list[Action]
    ) -> None:
        """A sample under someone else's commands. Only a measurement that is still leaving is held against
        the controller that takes over; else it starts afresh, without a bump."""
        self.limit(y, setpoint, applied, applied, actions)
        self.slow = _smoothed(self.slow, y, SLOW_SAMPLES)
        gained = [copysign(1, a - w) * (a - b) for a, b, w in zip(y, self.slow, setpoint, strict=True)]
        leaving = max(gained) > MOVEMENT
        if not leaving:
            self.reset()
        for direction, action in zip(self.directions, actions, strict=False):
            # What it will travel before a cut can show counts as error already.
            coming = (
                (GRACE + 1)
                * min(action.dead_time, GRACE_WITHOUT_MODEL)
                * gained[action.output]
                / SLOW_SAMPLES
            )
            direction.takeover_limit = max(self._excursion / 2 - max(coming, 0), 0) if leaving else inf

    def forget(self, blind: bool = False) -> None:
        """Samples are about to be skipped; `blind` if that is for want of a measurement."""
        self.smooth, self.slow = [nan] * len(self.smooth), [nan] * len(self.slow)
        self.reset()
        for direction in self.directions:
            direction.takeover_limit = self._excursion if blind else inf

    def reset(self) -> None:
        for direction in self.directions:
            direction.reset()
            direction.mean = nan
        for runaway in self.runaways:
            runaway.reset()


def _smoothed(before: list[float], now: list[float], samples: float) -> list[float]:
    after = now.copy()
    for i, old in enumerate(before):
        if not isnan(old):
            after[i] = old + (now[i] - old) / samples
    return after


def _on_safe_side(wanted: float, recent: float, safe: float) -> float:
    """The safe command, or any on its far side from those under which the measurement ran away."""
    return safe if abs(recent - safe) > NEARLY_SAFE and (wanted - safe) * (recent - safe) > 0 else wanted
