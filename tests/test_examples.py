"""The worked examples close their loops on simulated plants, through their devices' own payloads."""

import json
import struct
import tomllib

import numpy as np
import pytest

from benchmarks.field.heating import Fermenter, Kiln, RadiatorRoom
from benchmarks.field.processes import ZeroExport
from benchmarks.field.scenario import DAY, HOUR, MINUTE
from service.config.load import load_settings
from service.loop.inputs import Request, Start, Tick
from service.loop.loop import Loop
from service.mqtt.command_format import CommandFormat
from service.mqtt.loop_subscriptions import loop_subscriptions
from service.mqtt.payloads import Payload
from tests.support import sparkplug as wire
from tests.support.bench import oven_plant
from tests.support.broker import needs_mosquitto
from tests.support.rig import ROOT, Service
from tests.support.watched import PATIENT

EXAMPLES = ROOT / "examples"


class Example:
    """The file's loop on a simulated clock. `decode` is how its actuators understand a payload."""

    def __init__(self, file, plant, decode):
        ((name, settings),) = load_settings(EXAMPLES / file, {}).loops.items()
        assert settings.sample_time == plant.dt
        self.loop, self.plant, self._decode = Loop(name, settings), plant, decode
        self._reads = {each.topic: each.read for each in loop_subscriptions(settings)}
        self._writes = [(each.topic, CommandFormat(each).write) for each in settings.command]
        self.outputs = {topic: 0.0 for topic, _ in self._writes}
        self.changes, self.kinds, self.now = [], [], 0.0
        # So that each tick comes just after a reading.
        self.feed(Start(), 1e-3 - plant.dt)

    def feed(self, event, now=None):
        now = self.now if now is None else now
        for index, value in self.loop.step(now, event):
            topic, write = self._writes[index]
            if (output := self._decode(write(value))) != self.outputs[topic]:
                self.outputs[topic] = output
                self.changes.append((now, *self.outputs.values()))
        self.kinds += [kind for kind, _ in self.loop.event_log.drain()]

    def publish(self, topic, payload):
        self.feed(self._reads[topic](Payload(json.dumps(payload).encode())))

    def run(self, duration, report):
        """Returns the plant's output and the setpoint at each sample. A second actuator opposes the first."""
        plant, rows = self.plant, []
        for _ in range(round(duration / plant.dt)):
            report(plant.measure())
            start, energy = self.now, 0.0
            while self.now < start + plant.dt:
                until, (first, *second) = min(self.loop.deadline, start + plant.dt), self.outputs.values()
                energy, self.now = energy + (first - sum(second)) * (until - self.now), until
                if self.now >= self.loop.deadline:
                    self.feed(Tick())
            plant.advance(start, energy / plant.dt)
            rows.append((plant.y, self.loop.operator.setpoint[0]))
        assert not {"bad_reading", "sensor_lost", "tripped", "no_effect", "fault"} & set(self.kinds)
        return np.array(rows).T

    def shortest(self, actuator, output):
        """The least time that a relay spent at `output`."""
        times, outputs = np.array(self.changes).T[[0, 1 + actuator]]
        switches = np.flatnonzero(np.diff(outputs, prepend=0))
        return np.diff(times[switches])[outputs[switches[:-1]] == output].min().round(3)


@pytest.mark.parametrize("name", ["room", "kiln", "fermenter", "zero-export", "sparkplug"])
def test_the_manual_shows_the_file(name):
    page = (ROOT / "docs" / "examples.md").read_text("utf-8")
    assert f"```toml\n{(EXAMPLES / f'{name}.toml').read_text('utf-8')}```" in page


def switched(word):
    return {"ON": 100.0, "OFF": 0.0}[word]


def test_the_room_warms_up_and_holds():
    room = Example("room.toml", RadiatorRoom(), lambda raw: switched(json.loads(raw)["state"]))
    room.publish("zigbee2mqtt/Thermometer/availability", {"state": "online"})
    reported = [None]

    def on_change(value):
        if value != reported[-1]:
            reported.append(value)
            room.publish("zigbee2mqtt/Thermometer", {"battery": 97, "temperature": value})

    first, _ = room.run(2 * DAY, on_change)
    later, _ = room.run(DAY, on_change)
    assert max(first.max(), later.max()) < 23
    assert abs(later - 21).mean() < 0.3
    assert min(room.shortest(0, 0), room.shortest(0, 100)) >= 2 * MINUTE
    assert "model_adopted" in room.kinds


def test_the_kiln_waits_fires_and_turns_off():
    kiln = Example("kiln.toml", Kiln(), float)

    def report(value):
        kiln.publish("kiln/temperature", value)

    kiln.run(HOUR, report)
    assert not kiln.changes
    kiln.feed(Request("program", "glaze"))
    kiln.feed(Request("mode", "auto"))
    y, setpoint = kiln.run(12 * HOUR, report)
    assert y.max() == pytest.approx(1200, abs=10)
    assert abs(y - setpoint)[setpoint > 120].mean() < 5
    assert "program_ended" in kiln.kinds
    assert kiln.outputs == {"kiln/power/set": 0}


def test_the_fermenter_cools_and_heats_but_never_both():
    plant = Fermenter()
    plant.compressor.step = lambda _time, share, _step: (share, 0)  # The service switches it.
    fermenter = Example("fermenter.toml", plant, lambda raw: switched(raw.decode()))

    def report(value):
        fermenter.publish("tele/beer/SENSOR", {"DS18B20": {"Temperature": value}, "TempUnit": "C"})

    cooled, _ = fermenter.run(3 * DAY, report)
    fermenter.feed(Request("setpoint", "22"))
    warmed, _ = fermenter.run(2 * DAY, report)
    assert abs(cooled[-1440:] - 18).mean() < 0.3
    assert abs(warmed[-1440:] - 22).mean() < 0.3
    assert not any(heater and fridge for _, heater, fridge in fermenter.changes)
    assert fermenter.shortest(1, 0) >= 5 * MINUTE


def test_the_inverter_covers_the_load_and_exports_little():
    grid, loads = Example("zero-export.toml", ZeroExport(), int), []

    def report(value):
        loads.append(min(grid.plant.load, 800))
        grid.publish("meter/status", {"power": value})

    y, _ = grid.run(4 * HOUR, report)
    covered = np.minimum(grid.plant.loads[1 : len(y) + 1] - y, loads)
    assert np.maximum(-y, 0).sum() < 0.05 * sum(loads)
    assert covered.sum() > 0.85 * sum(loads)


@needs_mosquitto
def test_the_oven_behind_an_edge_node_is_brought_to_its_setpoint(tmp_path, broker, peer):
    loops = tomllib.loads((EXAMPLES / "sparkplug.toml").read_text("utf-8"))["loops"]
    # The oven runs faster than real time.
    loops["oven"] |= {"mode": "auto", "trigger": "message"}
    loops["oven"]["measurement"] |= PATIENT
    plant, topic = oven_plant(), "spBv1.0/Bakery/{}/Gateway/Oven".format
    peer.subscribe(topic("DCMD"))
    with Service(tmp_path, broker, loops) as service:
        peer.publish("spBv1.0/Bakery/NBIRTH/Gateway", wire.payload(0, wire.bd_seq(1)))
        metrics = (
            wire.metric("Zone 1/Temperature", plant.measure(), 1, wire.DOUBLE),
            wire.metric("Zone 1/Heater", 0, 2, wire.DOUBLE),
            wire.metric("Door open", False, 3, wire.BOOLEAN, wire.BOOLEAN_VALUE),
        )
        peer.publish(topic("DBIRTH"), wire.payload(1, *metrics))
        for sequence in range(2, 500):
            command = wire.fields(wire.fields(peer.next(topic("DCMD")).payload)[2])
            plant.advance(*struct.unpack("<d", command[wire.DOUBLE_VALUE]))
            reading = wire.metric(value=plant.measure(), alias=1)
            peer.publish(topic("DDATA"), wire.payload(sequence % 256, reading))
        assert service.state()["model"]["gain"] == pytest.approx(3, rel=0.15)
    assert plant.output == pytest.approx(180, abs=1)
