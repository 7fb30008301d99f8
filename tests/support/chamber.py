"""A climate chamber with a heater and a stronger, slower cooler, under a split range."""

from estimators import ModelMatrix
from estimators.models.process import Process
from service.loop.inputs import Reading
from service.plants.lags import Dynamics, LagPlant
from tests.support.bench import Bench

HEATER, COOLER = Dynamics(0.2, (150.0,), 10, ambient=20), Dynamics(-0.5, (300.0,), 20)
CHAMBER_MODEL = ModelMatrix(
    (tuple(Process(d.gain, d.lags[0] / 10, delay=d.dead_time / 10).model(10) for d in (HEATER, COOLER)),)
)


def chamber(measurement=None, heater=None, cooler=None, **keys):
    sides = {"heater": heater or {}, "cooler": cooler or {}}
    return {
        "sample_time": 10,
        "trigger": "message",
        "mode": "auto",
        "setpoint": 20,
        "split_range": list(sides),
        "measurement": {"topic": "chamber/air", "range": [-20, 60]} | (measurement or {}),
        "command": [
            {"name": name, "topic": f"chamber/{name}", "range": [0, 100], "initial": 0} | more
            for name, more in sides.items()
        ],
    } | keys


class ChamberBench(Bench):
    """Fails at any message that leaves both sides on. `rests` are the seconds between the sides."""

    def __init__(self, table, model=CHAMBER_MODEL, checkpoint=None, now=0.0):
        self.sides = [LagPlant(HEATER, 10, 0, noise=0.03), LagPlant(COOLER, 10, 0)]
        self.positions, self.rests, self.last_on = [0.0, 0.0], [], None
        super().__init__(table, model, self.sides[0], checkpoint, now)

    def step(self, event):
        commands = super().step(event)
        for index, value in commands:
            if value and self.last_on and self.last_on[0] != index:
                self.rests.append(self.now - self.last_on[1])
            if value or self.positions[index]:
                self.last_on = index, self.now
            self.positions[index] = value
            assert min(self.positions) == 0
        return commands

    def run(self, samples, read=True):
        outputs = []
        for _ in range(samples):
            if read:
                self.feed(Reading(0, sum(side.measure() for side in self.sides)))
            self.wait(10)
            for side, position in zip(self.sides, self.positions, strict=True):
                side.advance(position)
            outputs.append(sum(side.output for side in self.sides))
        return outputs
