"""Any sequence of inputs keeps the invariants, and a restored loop continues bit for bit."""

import json
import math

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from service.loop import inputs
from service.loop.checkpoint import restore_checkpoint
from service.loop.loop import Loop
from service.loop.state import describe
from tests.support.bench import OVEN_MODEL, Bench, oven

TRIP = {"trip": {"high": 260}, "availability": "status"}
TABLES = (
    oven(),
    oven(trigger="clock", measurement=TRIP, command={"safe": 0, "rate": 1, "readback": "applied"}),
    oven(trigger="clock", setpoint_ramp=0.1, command={"relay": {"period": 20, "min_on": 3}, "repeat": 15}),
    oven(mode="manual", measurement=TRIP, command={"safe": 0}, controller={"kind": "pip"}),
    oven(command={"min_change": 2, "repeat": 45}, tuning={"tolerance": 1}),
    oven(measurement=TRIP, command={"safe": 0}, tuning={"pid": {"gain": 0.1, "integral": 100}}),
)
NUMBERS = st.floats(-50, 350) | st.floats()
REQUESTS = st.one_of(
    st.builds(inputs.Request, st.just("mode"), st.sampled_from(["auto", "auto", "manual", "observe", "x"])),
    st.builds(inputs.Request, st.sampled_from(["setpoint", "output"]), NUMBERS.map(repr) | st.text()),
    st.builds(inputs.Request, st.sampled_from(["freeze", "retune", "rollback"]), st.sampled_from("01")),
)
SIGNALS = st.one_of(
    st.builds(inputs.Readback, st.just(0), NUMBERS),
    st.builds(inputs.Availability, st.just(0), st.booleans()),
    st.builds(inputs.Inhibit, st.booleans()),
    st.builds(inputs.Ownership, st.sampled_from([None, None, "newer"])),
    st.just(inputs.BadPayload(0, "junk")),
)


class Twinned(Bench):
    """Checks each step, and repeats it on a twin that was restored from a checkpoint."""

    twin = None

    def feed(self, event):
        could_send = self.loop.driving and self.loop.linked
        values = super().feed(event)
        assert all(0 <= value <= 100 for value in values)
        assert could_send or not values
        if self.twin:
            assert [value for _, value in self.twin.step(self.now, event)] == values
            assert self.twin.deadline == self.loop.deadline
        return values


class LoopMachine(RuleBasedStateMachine):
    @initialize(table=st.sampled_from(TABLES), model=st.sampled_from([None, OVEN_MODEL]))
    def start(self, table, model):
        self.table, self.model = table, model
        self.bench = Twinned(table, model)
        self.had_model = False

    @rule(samples=st.sampled_from([1, 7, 40, 150]))
    def control(self, samples):
        self.bench.run(samples)

    @rule(value=NUMBERS, stamp=st.none() | st.floats(0, 1e4), retained=st.booleans())
    def reading(self, value, stamp, retained):
        self.bench.feed(inputs.Reading(0, value, stamp, retained))

    @rule(event=REQUESTS)
    def request(self, event):
        self.bench.feed(event)

    @rule(event=SIGNALS)
    def signal(self, event):
        self.bench.feed(event)

    @rule(seconds=st.floats(0, 200))
    def silence(self, seconds):
        self.bench.wait(seconds)

    @rule(
        seconds=st.floats(0, 1e5), event=st.sampled_from([inputs.Gap(3), inputs.Link(False), inputs.Tick()])
    )
    def gap(self, seconds, event):
        self.bench.feed(event)
        self.bench.now += seconds
        self.bench.feed(inputs.Link(True))

    @rule()
    def restore_a_twin(self):
        twin = Loop("oven", self.bench.loop.settings, self.model)
        assert restore_checkpoint(twin, self.bench.checkpoint())
        assert twin.event_log.drain() == []
        self.bench.twin = twin

    @precondition(lambda self: "relay" not in self.table["command"])
    @rule()
    def restart_without_a_bump(self):
        bench = self.bench
        for event in (inputs.Ownership(None), inputs.Availability(0, True), inputs.Request("mode", "auto")):
            bench.feed(event)
        bench.run(350)
        recent = [value for _, value in bench.sent[-50:]]
        self.bench = Twinned(self.table, self.model, bench.plant, bench.checkpoint(), now=3.0)
        assert self.bench.state["model"] == bench.state["model"]
        self.bench.run(1)
        assert min(recent) - 2 <= self.bench.sent[0][1] <= max(recent) + 2

    @invariant()
    def sound(self):
        state = self.bench.state
        assert state["phase"] != "fault", state["reason"]
        assert state["reason"].endswith(".")
        assert not math.isnan(self.bench.loop.deadline)
        assert state["model"] or not self.had_model
        self.had_model = bool(state["model"])
        if self.bench.twin:
            assert json.dumps(describe(self.bench.twin)) == json.dumps(state)


TestLoop = LoopMachine.TestCase
TestLoop.settings = settings(max_examples=40, stateful_step_count=30)
