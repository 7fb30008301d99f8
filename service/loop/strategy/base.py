"""The plain strategy, and the base of those that are laid over another."""

from typing import Any, ClassVar

from controllers import Margins
from estimators import ModelMatrix
from estimators.jit import Vector
from service.loop.stateful import Stateful
from service.loop.tuner import LatestModel, SelfTuner, Source
from service.loop.tuner.events import Events


class Strategy:
    """The self-tuner alone. The verbs and the scaled signals are those of `SelfTuner`."""

    def __init__(self, tuner: SelfTuner) -> None:
        self._tuner = tuner

    @property
    def tuner(self) -> SelfTuner:
        """The one in service, to be read. Whatever changes it goes through the strategy."""
        return self._tuner

    def control(self, y: Vector, inputs: Vector, setpoint: list[float], ahead: Vector, learn: bool) -> Vector:
        """`ahead` is the setpoint as it will be when the self-tuned law has followed."""
        return self._tuner.control(y, inputs, ahead, learn)

    def watch(self, y: Vector, inputs: Vector, learn: bool) -> None:
        self.tuner.watch(y, inputs, learn)

    def add_switching(self, command: int, beyond_duty: float) -> None:
        self.tuner.add_switching(command, beyond_duty)

    def overridden(self, commands: Vector) -> None:
        self.tuner.overridden(commands)

    def gap(self) -> None:
        self.tuner.gap()

    def retune(self) -> None:
        self.tuner.retune()

    def freeze(self, frozen: bool) -> None:
        self.tuner.freeze(frozen)

    def roll_back(self) -> bool:
        return self.tuner.roll_back()

    @property
    def events(self) -> Events:
        return self._tuner.events

    @property
    def model(self) -> ModelMatrix | None:
        """With a column for each of the loop's own commands."""
        return self._tuner.model

    @property
    def estimate(self) -> LatestModel | None:
        """In the form of `model`."""
        return self._tuner.estimate

    @property
    def model_source(self) -> Source | None:
        return self.tuner.model_source

    @property
    def status(self) -> tuple[str, str]:
        """The phase and the reason."""
        return self.tuner.phase, self.tuner.reason

    @property
    def margins(self) -> Margins | None:
        """Of the law in charge, where they are known."""
        return self.tuner.margins

    def describe(self) -> dict[str, Any]:
        """More keys for the state."""
        return {}

    def snapshot(self) -> dict[str, Any]:
        return self.tuner.snapshot()

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.tuner.restore(snapshot)


class Layer(Stateful, Strategy):
    """Passes everything on to `inner`."""

    STATE: ClassVar[tuple[str, ...]] = ()

    def __init__(self, inner: Strategy) -> None:
        self.inner = inner

    @property
    def tuner(self) -> SelfTuner:
        return self.inner.tuner

    @property
    def stepping(self) -> bool:
        """Whether a retune is moving the setpoint."""
        return bool(self.tuner.retuning and self.tuner.retuning.largest)

    def watch(self, y: Vector, inputs: Vector, learn: bool) -> None:
        self.inner.watch(y, inputs, learn)

    def overridden(self, commands: Vector) -> None:
        self.inner.overridden(commands)

    def gap(self) -> None:
        self.inner.gap()

    def retune(self) -> None:
        self.inner.retune()

    def freeze(self, frozen: bool) -> None:
        self.inner.freeze(frozen)

    @property
    def events(self) -> Events:
        return self.inner.events

    @property
    def model(self) -> ModelMatrix | None:
        return self.inner.model

    @property
    def estimate(self) -> LatestModel | None:
        return self.inner.estimate

    @property
    def status(self) -> tuple[str, str]:
        return self.inner.status

    def describe(self) -> dict[str, Any]:
        return self.inner.describe()

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"inner": self.inner.snapshot()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.inner.restore(snapshot["inner"])
        super().restore(snapshot)
