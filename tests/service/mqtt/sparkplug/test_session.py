"""From an edge node's messages to a loop's inputs, and from a command to a metric."""

import gzip
import math
import struct
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from service.config.loop import LoopSettings
from service.config.settings import Settings
from service.config.sparkplug import Address
from service.loop.inputs import Availability, BadPayload, Inhibit, Readback, Reading
from service.mqtt.loop_subscriptions import loop_subscriptions
from service.mqtt.payloads import MAX_PAYLOAD_BYTES
from service.mqtt.sparkplug.codec import MAX_METRICS
from service.mqtt.sparkplug.host import Host
from service.mqtt.sparkplug.session import BIRTH_TIMEOUT, REBIRTH_INTERVAL, SILENT_REBIRTH_INTERVAL
from service.mqtt.sparkplug.signals import MetricCommand, payload_for
from tests.support import sparkplug as wire
from tests.support.sparkplug import DOUBLE, bd_seq, field, fields, instance, metric, payload

NODE, OVEN = Address("G", "N"), Address("G", "N", "Oven")
ONLINE, OFFLINE = Availability(0, True), Availability(0, False)
TEMPERATURE, HEATER = metric("T", 20, 1, DOUBLE), metric("Heat", 0, 2, DOUBLE)


def table(measurement=None, command=None, **keys):
    return {
        "sample_time": 1,
        "measurement": {"sparkplug": "G/N/Oven", "metric": "T", "range": [0, 300]} | (measurement or {}),
        "command": {"sparkplug": "G/N/Oven", "metric": "Heat", "range": [0, 100]} | (command or {}),
    } | keys


class Rig:
    """Each way to send returns the inputs that the loop would get."""

    def __init__(self, **keys):
        settings = LoopSettings.model_validate(table(**keys))
        self.subscriptions, self.command = (
            list(loop_subscriptions(settings)),
            MetricCommand(settings.command[0]),
        )
        self.host, self.now, self.sequence = Host(), 0.0, 0
        self.host.follow(0.0, [each.sparkplug for each in self.subscriptions if each.sparkplug])
        self.session = self.host.sessions[NODE]

    def inputs(self, news):
        pairs = [
            (subscription, each)
            for each in news
            for subscription in self.subscriptions
            if subscription.sparkplug == each.device.address
        ]
        events = [
            subscription.read(found)
            for subscription, each in pairs
            if (found := payload_for(subscription, each))
        ]
        return [each for each in events if each is not None]

    def raw(self, verb, raw, address=OVEN, retained=False):
        return self.inputs(self.host.hear(self.now, address.topic(verb), raw, retained))

    def send(self, verb, *metrics, address=OVEN):
        self.sequence += 1
        return self.raw(verb, payload((self.sequence - 1) % 256, *metrics), address)

    def birth(self, *metrics, connection=7, own=()):
        self.sequence = 0
        node = self.send("BIRTH", bd_seq(connection), *own, address=NODE)
        return node + self.send("BIRTH", *(metrics or (TEMPERATURE, HEATER)))

    def data(self, value, **options):
        return self.send("DATA", metric(value=value, alias=1, **options))

    def wait(self, seconds):
        self.now += seconds
        return self.inputs(self.session.overdue(self.now))

    def asks(self):
        return self.session.should_ask(self.now)

    def write(self, value):
        message = fields(self.command.write(self.host.device(OVEN), value, 1234))
        assert (message[1], message.keys()) == (1234, {1, 2}), "a command has a time and no sequence number"
        return fields(message[2])


@pytest.fixture
def rig():
    born = Rig()
    assert born.birth() == [ONLINE, Reading(0, 20)]
    return born


def why(events):
    (event,) = (each for each in events if isinstance(each, BadPayload))
    return event.reason


def test_values_come_by_alias_or_by_name_and_only_when_they_change(rig):
    assert rig.data(21) == [Reading(0, 21)]
    assert rig.send("DATA", metric("T", 22), metric("T", 23)) == [Reading(0, 23)]
    assert rig.send("DATA", metric(value=50, alias=2)) == []
    assert rig.wait(1e6) == []
    assert not rig.asks()


def test_the_sequence_wraps_and_counts_every_device_of_the_node(rig):
    for _ in range(300):
        assert rig.send("DATA", metric("T", 99), address=Address("G", "N", "Other")) == []
        assert rig.data(21) == [Reading(0, 21)]
    assert not rig.asks()


@pytest.mark.parametrize(
    ("kind", "at", "sent", "meant"),
    [
        (wire.INT8, wire.INT_VALUE, 255, -1),
        (wire.INT8, wire.INT_VALUE, 2**32 - 1, -1),
        (wire.INT16, wire.INT_VALUE, 2**16 - 300, -300),
        (wire.INT32, wire.INT_VALUE, 2**32 - 70000, -70000),
        (wire.INT64, wire.LONG_VALUE, 2**64 - 5, -5),
        (wire.UINT8, wire.INT_VALUE, 255, 255),
        (wire.UINT16, wire.INT_VALUE, 65535, 65535),
        (wire.UINT32, wire.INT_VALUE, 2**32 - 1, 2**32 - 1),
        (wire.UINT32, wire.LONG_VALUE, 2**32 - 1, 2**32 - 1),
        (wire.UINT64, wire.LONG_VALUE, 2**63, 2**63),
        (wire.FLOAT, wire.FLOAT_VALUE, 20.6, 20.6),
        (wire.STRING, wire.STRING_VALUE, "20.6 °C", 20.6),
    ],
)
def test_data_is_read_as_the_type_that_the_birth_gave(kind, at, sent, meant):
    rig = Rig()
    rig.birth(metric("T", None, 1, kind, null=True))
    assert rig.data(sent, at=at) == [Reading(0, meant)]


def test_null_bad_and_historical_values_are_no_readings(rig):
    assert "null" in why(rig.data(0, null=True))
    assert "quality is bad" in why(rig.data(21, quality=0))
    assert "quality is stale" in why(rig.data(22, quality=500))
    assert rig.data(None, quality=192) == [Reading(0, 22)]
    assert "not a finite number" in why(rig.data(math.nan))
    assert rig.data(5, old=True) == []
    assert rig.send("DATA", metric("T", 23), metric("T", 5, old=True)) == [Reading(0, 23)]
    assert "null" in why(rig.birth(metric("T", 5, 1, DOUBLE, old=True)))
    assert "data type is DataSet" in why(rig.birth(metric("T", b"", 1, wire.DATASET, at=17)))
    assert not rig.asks()


def test_a_metric_that_the_birth_lacks_is_named_with_its_likeness():
    rig = Rig(measurement={"metric": "Zone1/Temp"})
    assert "no metric 'Zone1/Temp'; did you mean 'Zone 1/Temp'?" in why(rig.birth(metric("Zone 1/Temp", 1)))


def test_only_the_death_of_this_connection_counts(rig):
    assert rig.raw("DEATH", payload(None, bd_seq(6)), NODE) == []
    assert rig.raw("DEATH", payload(None, bd_seq(7)), NODE, retained=True) == []
    assert rig.data(21) == [Reading(0, 21)]
    assert rig.raw("DEATH", payload(None, bd_seq(7)), NODE) == [OFFLINE]
    assert not rig.asks()
    assert rig.data(22) == []
    assert rig.asks()
    assert rig.birth(connection=8) == [ONLINE, Reading(0, 20)]
    assert rig.raw("DEATH", b"\xff", NODE) == [OFFLINE]


def test_a_devices_death_lasts_until_its_own_birth(rig):
    assert rig.send("DEATH", address=Address("G", "N", "Other")) == []
    assert rig.send("DEATH") == [OFFLINE]
    assert rig.wait(1e3) == []
    assert not rig.asks()
    assert rig.send("BIRTH", TEMPERATURE) == [ONLINE, Reading(0, 20)]


def test_a_rebirth_is_no_outage_unless_the_device_is_left_out(rig):
    assert rig.birth() + rig.wait(BIRTH_TIMEOUT) == [ONLINE, Reading(0, 20)]
    assert rig.raw("BIRTH", payload(0, bd_seq(7)), NODE) == []
    assert "not been born again" in why(rig.wait(BIRTH_TIMEOUT))
    assert "no birth certificate" in rig.host.device(OVEN).absence


def test_a_late_host_asks_at_once_and_then_at_a_bounded_rate():
    rig, asked = Rig(), []
    assert rig.data(21) == []
    for _ in range(96):
        asked += [rig.now] * rig.asks()
        rig.wait(0.125)
        heard = rig.data(21)
    assert asked == [0, REBIRTH_INTERVAL, 2 * REBIRTH_INTERVAL]
    assert "no birth certificate has come from G/N/Oven" in why(heard)


def test_a_silent_node_is_asked_seldom():
    rig = Rig()
    assert rig.asks()
    rig.wait(SILENT_REBIRTH_INTERVAL - 1)
    assert not rig.asks()
    rig.wait(1)
    assert rig.asks()


def test_after_a_missed_message_new_values_count_but_held_ones_do_not(rig):
    rig.sequence += 1
    assert rig.data(21) == [Reading(0, 21)]
    assert rig.asks()
    assert rig.wait(BIRTH_TIMEOUT) == []
    rig.sequence += 1
    assert rig.send("DATA", metric(value=50, alias=2)) == []
    assert not rig.asks()
    assert "may have been missed" in why(rig.wait(BIRTH_TIMEOUT))
    rig.wait(REBIRTH_INTERVAL)
    assert rig.asks()


def test_a_message_that_comes_twice_counts_once(rig):
    rig.data(21)
    rig.sequence -= 1
    assert rig.data(21) == []
    assert not rig.asks()


@pytest.mark.parametrize("how", ["numbers start again", "reconnection", "unreadable birth"])
def test_aliases_are_not_trusted_where_a_birth_may_have_been_missed(rig, how):
    for _ in range(10):
        rig.data(21)
    assert rig.write(40).keys() & {1, 2} == {2}
    if how == "reconnection":
        rig.session.interrupt(rig.now)
    elif how == "unreadable birth":
        assert "not Sparkplug B" in why(rig.raw("BIRTH", b"\xff", NODE))
    else:
        rig.sequence = 2
    assert rig.data(999) == []
    assert (rig.write(40)[1], rig.write(40).get(2)) == (b"Heat", None)
    assert rig.asks()


def test_an_alias_of_two_metrics_is_not_used():
    rig = Rig()
    rig.birth(TEMPERATURE, metric("Heat", 0, 1, DOUBLE))
    assert rig.data(21) == []
    assert rig.write(40)[1] == b"Heat"


def packed(body):
    return field(4, "SPBV1.0_COMPRESSED") + field(5, body)


@pytest.mark.parametrize("pack", [zlib.compress, gzip.compress])
def test_compressed_payloads(rig, pack):
    assert rig.raw("DATA", packed(pack(payload(2, metric("T", 21))))) == [Reading(0, 21)]


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b"", "empty"),
        (b'{"T": 21}', "not Sparkplug B"),
        (payload(2, metric("T", 21))[:-5], "not Sparkplug B"),
        (payload(2, metric("T", 21)) + field(5, bytes(MAX_PAYLOAD_BYTES)), "larger than 256 KiB"),
        (packed(zlib.compress(bytes(20 << 20), 1)), "larger than 256 KiB"),
        (packed(zlib.compress(payload(2, metric("T", 21)))[:-3]), "damaged"),
        (field(2, b"") * (MAX_METRICS + 1), "more than 50000 metrics"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_bad_payload_is_a_bad_reading(rig, raw, cause):
    assert cause in why(rig.raw("DATA", raw))
    assert rig.data(21) == [Reading(0, 21)]
    assert rig.asks()


def test_a_birth_may_be_larger_than_other_messages():
    others = [metric(f"{'Line/' * 50}{i}", 0, 10 + i, DOUBLE) for i in range(1500)]
    assert sum(map(len, others)) > MAX_PAYLOAD_BYTES
    assert Rig().birth(*others, TEMPERATURE) == [ONLINE, Reading(0, 20)]


def test_members_of_templates_are_read_and_written():
    rig = Rig(measurement={"metric": "Zone/T"}, command={"metric": "Zone/Heat"})
    members = metric("T", 20, kind=DOUBLE), metric("Heat", 0, kind=DOUBLE)
    assert (
        rig.birth(instance("Pid", *members, definition=True), instance("Zone", *members, alias=5))[1].value
        == 20
    )
    assert rig.send("DATA", instance(None, metric("T", 21), alias=5, kind=None)) == [Reading(0, 21)]
    outer = rig.write(40)
    template = fields(outer[18])
    assert (outer[2], outer[4], template[4], template[5]) == (5, wire.TEMPLATE, b"Pid", 0)
    assert fields(template[2]).items() >= {1: b"Heat", wire.DOUBLE_VALUE: struct.pack("<d", 40)}.items()
    assert "Pid/T" not in rig.host.device(OVEN).tags


def test_flags_readbacks_and_disturbances_of_the_node_itself():
    def own(name):
        return {"sparkplug": "G/N", "metric": name}

    def flag(name, value, **options):
        return metric(name, value, kind=wire.BOOLEAN, at=wire.BOOLEAN_VALUE, **options)

    rig = Rig(
        measurement={"availability": own("Link")},
        command={"readback": own("On")},
        disturbance=own("Door") | {"range": [0, 5]},
        inhibit=own("On") | {"invert": True},
    )
    assert rig.birth(own=[flag(each, True) for each in ("Link", "On", "Door")]) == [
        *(Inhibit(False), Readback(0, 100), Availability(1, True), Reading(1, 5), ONLINE, Reading(0, 20))
    ]
    assert rig.send("DATA", flag("Link", True, quality=0), address=NODE) == [OFFLINE]
    assert rig.send("BIRTH", TEMPERATURE)[0] == OFFLINE
    assert rig.send("DATA", flag("Link", True), address=NODE) == [ONLINE]
    assert rig.send("DEATH") == [OFFLINE]
    assert rig.send("DATA", flag("Link", True), address=NODE) == [OFFLINE]


def test_another_hosts_command_is_overheard(rig):
    assert rig.raw("CMD", payload(None, metric(value=35, alias=2), metric("T", 99))) == [Readback(0, 35)]
    assert rig.raw("CMD", b"\xff") == []
    assert rig.data(21) == [Reading(0, 21)]
    assert not rig.asks()


RELAY = {"relay": {"period": 60}}


@pytest.mark.parametrize(
    ("kind", "at", "command", "value", "sent"),
    [
        (wire.FLOAT, wire.FLOAT_VALUE, {}, 40.26, struct.pack("<f", 40.26)),
        (wire.DOUBLE, wire.DOUBLE_VALUE, {"decimals": 1}, 40.26, struct.pack("<d", 40.3)),
        (wire.INT16, wire.INT_VALUE, {"scale": 100 / 27648}, 50, 13824),
        (wire.INT8, wire.INT_VALUE, {"range": [-100, 100]}, -3.4, 2**32 - 3),
        (wire.INT64, wire.LONG_VALUE, {"range": [-100, 100]}, -3.4, 2**64 - 3),
        (wire.UINT8, wire.INT_VALUE, {"range": [4.3, 19.6]}, 19.6, 19),
        (wire.UINT32, wire.INT_VALUE, {}, 40, 40),
        (wire.UINT32, wire.LONG_VALUE, {}, 40, 40),
        (wire.BOOLEAN, wire.BOOLEAN_VALUE, RELAY, 100, 1),
        (wire.BOOLEAN, wire.BOOLEAN_VALUE, RELAY, 0, 0),
        (wire.BOOLEAN, wire.BOOLEAN_VALUE, {"relay": {"period": 60, "on": "false", "off": "true"}}, 0, 1),
        (wire.UINT8, wire.INT_VALUE, RELAY, 100, 100),
        (wire.UINT8, wire.INT_VALUE, {"relay": {"period": 60, "on": "1", "off": "0"}}, 100, 1),
        (wire.STRING, wire.STRING_VALUE, RELAY, 100, b"ON"),
    ],
)
def test_a_command_is_written_as_its_metrics_own_type(kind, at, command, value, sent):
    rig = Rig(command=command)
    rig.birth(metric("Heat", "" if kind == wire.STRING else 0, 0, kind, at))
    assert rig.write(value) == {2: 0, 3: 1234, 4: kind, at: sent}


@pytest.mark.parametrize(
    ("born", "command", "cause"),
    [
        (None, {}, "no birth certificate"),
        (TEMPERATURE, {}, "no metric 'Heat'"),
        (metric("Heat", 0), {}, "is Unknown, which takes no number"),
        (metric("Heat", kind=wire.BOOLEAN), {}, "needs a `relay`"),
        (metric("Heat", kind=wire.INT8), {"range": [0, 255]}, "Int8, which cannot hold 128"),
        (metric("Heat", kind=wire.INT8), {"range": [0.1, 0.9]}, "no two whole numbers"),
    ],
)
def test_a_command_that_cannot_be_written_has_a_cause(born, command, cause):
    rig = Rig(command=command)
    if born:
        rig.birth(born)
    assert cause in rig.command.obstacle(rig.host.device(OVEN))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        *(({"sparkplug": each}, "GROUP/NODE") for each in ("G", "G//D", "G/N/D/E", "spBv1.0/G/N")),
        ({"sparkplug": "G/+"}, "wildcards"),
        ({"sparkplug": None}, "`metric` needs `sparkplug"),
        ({"metric": None}, "needs the `metric`"),
        ({"topic": "a"}, "`topic` does not go with"),
        ({"select": "a"}, "`select` does not go with"),
    ],
)
def test_a_bad_address_is_refused_once(keys, cause):
    with pytest.raises(ValidationError, match=cause) as refusal:
        LoopSettings.model_validate(table(measurement=keys))
    assert refusal.value.error_count() == 1


def test_a_metric_has_one_writer_but_a_device_may_have_many():
    def loops(*metrics):
        return {
            "loops": {
                f"l{i}": table(command={"metric": each, "initial": 0}) for i, each in enumerate(metrics)
            }
        }

    Settings.model_validate(loops("Heat", "Fan"))
    with pytest.raises(ValidationError, match="l0 already commands"):
        Settings.model_validate(loops("Heat", "Heat"))
    with pytest.raises(ValidationError, match="measure its own command"):
        Settings.model_validate(loops("T"))


@given(
    st.lists(
        st.tuples(st.sampled_from(["data", "lose", "reborn", "reborn unseen", "die"]), st.integers(1, 5))
    )
)
def test_no_other_metrics_value_is_ever_read_and_a_birth_mends_everything(steps):
    """The aliases change places at each birth. A heater's value is negative, and a temperature is not."""
    rig, aliases = Rig(), [1, 2]

    def born():
        aliases.reverse()
        return metric("T", 20, aliases[0], DOUBLE), metric("Heat", -1, aliases[1], DOUBLE)

    def data():
        return rig.send("DATA", metric(value=21, alias=aliases[0]), metric(value=-1, alias=aliases[1]))

    heard = rig.birth(*born()) + data()
    for step, count in steps:
        if step == "die":
            heard += rig.raw("DEATH", payload(None, bd_seq(7)), NODE)
        elif step == "reborn":
            heard += rig.birth(*born())
        elif step == "reborn unseen":
            born()
            rig.sequence = 2
        else:
            rig.sequence += count * (step == "lose")
        # A missed birth shows as numbers that go back, so each life gets past those of its birth.
        heard += data() + data()
    assert all(each.value > 0 for each in heard if isinstance(each, Reading))
    assert rig.birth(*born()) + data() == [ONLINE, Reading(0, 20), Reading(0, 21)]


@given(
    verb=st.sampled_from(["BIRTH", "DATA", "DEATH", "CMD"]),
    address=st.sampled_from([NODE, OVEN]),
    changes=st.dictionaries(st.integers(0, 90), st.integers(0, 255), max_size=4),
    length=st.integers(0, 200),
)
def test_any_damage_gives_finite_readings_or_printable_refusals(verb, address, changes, length):
    rig = Rig()
    rig.birth()
    whole = payload(2, metric("T", 21, 1, DOUBLE, quality=192), instance("Zone", HEATER))
    raw = bytes(changes.get(place, byte) for place, byte in enumerate(whole))[:length]
    for event in rig.raw(verb, raw, address):
        assert event.reason.isprintable() if isinstance(event, BadPayload) else math.isfinite(event[1])
    assert rig.birth() == [ONLINE, Reading(0, 20)]
