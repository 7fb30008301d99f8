"""A broker's access list drops messages in silence. The service must say so, and no more than it knows."""

from contextlib import ExitStack, closing

import pytest

from tests.support.bench import oven
from tests.support.broker import Broker, needs_mosquitto
from tests.support.proxy import PUBLISH, SUBACK, SUBSCRIBE, Proxy
from tests.support.rig import Peer, Service
from tests.support.waiting import wait_until

pytestmark = needs_mosquitto
COMMAND = "plant/oven/command"
NEEDED = {
    "plant/oven/measurement": "read",
    COMMAND: "readwrite",
    "selftune/loops/+/set/+": "read",
    "selftune/loops/+/state": "readwrite",
    "selftune/loops/+/events": "readwrite",
    "selftune/instances/#": "readwrite",
    "selftune/checkpoints/#": "readwrite",
    "selftune/handovers/#": "readwrite",
}
CLIENTS = pytest.mark.parametrize("client", ["aiomqtt", "mqttium"])
VERSIONS = pytest.mark.parametrize("version", ["3.1.1", "5"])


class Site:
    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        self.allow({})
        self.broker = stack.enter_context(Broker(folder, f"acl_file {folder}/acl\n"))
        self.peer = stack.enter_context(closing(Peer(self.broker.port, user="plant")))

    def allow(self, changes):
        lines = [f"topic {access} {topic}" for topic, access in (NEEDED | changes).items() if access]
        draft = self.folder / "acl.new"
        draft.write_text("\n".join(["user plant", "topic readwrite #", "user selftune", *lines, ""]))
        draft.replace(self.folder / "acl")

    def change(self, changes):
        self.allow(changes)
        self.broker.reload()

    def start(self, changes, table=None, through=None, state=None, **mqtt):
        self.change(changes)
        mqtt |= {"username": "selftune", "keepalive": 1}
        loops = {"oven": table or oven(mode="manual")}
        service = Service(self.folder, through or self.broker, loops, mqtt=mqtt, state=state or {})
        self.service = self.stack.enter_context(service)
        return service

    def sample_until(self, wanted):
        """Returns the alarm once it holds `wanted`, or with None once there is none."""

        def reached():
            self.peer.publish("plant/oven/measurement", "170")
            alarm = self.service.state()["alarm"]
            return [alarm] if (wanted in (alarm or "") if wanted else alarm is None) else None

        return wait_until(reached, 20)[0]


@pytest.fixture
def site(tmp_path):
    with ExitStack() as stack:
        yield Site(tmp_path, stack)


@CLIENTS
@VERSIONS
def test_a_denied_command_raises_an_alarm(site, client, version):
    service = site.start({COMMAND: "read"}, client=client, version=version)
    # One command is enough.
    site.peer.publish("plant/oven/measurement", "170")
    alarm = wait_until(lambda: service.state()["alarm"], 20)
    assert "access list" in alarm
    assert COMMAND in alarm
    site.peer.event("command_refused" if version == "5" else "command_unconfirmed")
    assert service.fleet.unready == (
        "the broker refuses the commands of every loop" if version == "5" else None
    )
    assert service.get("/readyz")[0] == (503 if version == "5" else 200)
    assert site.peer.pending(COMMAND) == 0


@VERSIONS
def test_an_access_list_that_changes_under_a_live_connection_is_followed(site, version, monkeypatch):
    monkeypatch.setattr("service.mqtt.audit.SECONDS_A_TOPIC", 0)
    monkeypatch.setattr("service.mqtt.connection.CHECK_KEEPALIVES", 0)
    service = site.start({}, version=version)
    assert site.peer.exchange(170) == 50
    site.change({COMMAND: "read"})
    site.sample_until("access list")
    site.change({})
    site.sample_until(None)
    assert service.metric("selftune_mqtt_connects_total") == 1


@CLIENTS
@VERSIONS
def test_a_command_topic_that_may_only_be_written_is_not_said_to_lose_commands(site, client, version):
    service = site.start({COMMAND: "write"}, client=client, version=version)

    def checked():
        assert site.peer.exchange(170) == 50
        return COMMAND in service.fleet.connection.audit.findings

    wait_until(checked)
    if version == "5":
        service.events.call_soon_threadsafe(service.fleet.connection.news.set)
        wait_until(lambda: checked() and not service.fleet.connection.news.is_set())
        assert service.state()["alarm"] is None
    else:
        assert "or only reading it, which is harmless" in site.sample_until("cannot be confirmed")
    assert service.fleet.unready is None


@CLIENTS
@VERSIONS
def test_checks_add_no_command_and_raise_no_alarm_on_a_sound_broker(site, client, version, monkeypatch):
    monkeypatch.setattr("service.mqtt.audit.SECONDS_A_TOPIC", 0)
    monkeypatch.setattr("service.mqtt.connection.CHECK_KEEPALIVES", 0)
    echoes, qos = [], []

    def up(packet, send):
        if packet.topic == COMMAND:
            qos.append(packet.flags >> 1)
        send(packet.raw)

    def down(packet, send):
        echoes.extend([packet] * (packet.topic == COMMAND))
        send(packet.raw)

    proxy = site.stack.enter_context(Proxy(site.broker, up, down))
    service = site.start({}, through=proxy, client=client, version=version)
    wait_until(lambda: site.peer.exchange(170) and len(echoes) >= 4)
    assert len(qos) == service.state()["samples"]
    assert qos == [int(version == "5")] + [0] * (len(qos) - 1)
    assert not service.fleet.connection.audit.findings


@pytest.mark.parametrize(
    ("access", "version", "client"),
    [
        (None, "3.1.1", "aiomqtt"),
        (None, "5", "mqttium"),
        ("write", "5", "aiomqtt"),
        ("read", "3.1.1", "mqttium"),
    ],
)
def test_a_claim_that_does_not_come_back_raises_an_alarm(site, access, version, client):
    service = site.start({"selftune/instances/#": access}, client=client, version=version)
    assert "access list" in site.sample_until("A second instance could drive")
    assert site.peer.command() == 50
    assert service.ready()


@pytest.mark.parametrize(
    ("denied", "named", "version"),
    [
        ("selftune/loops/+/state", "oven/state", "3.1.1"),
        ("selftune/loops/+/events", "oven/events", "5"),
        ("selftune/checkpoints/#", "checkpoints/oven", "3.1.1"),
    ],
)
def test_denied_states_events_and_checkpoints_raise_an_alarm(site, denied, named, version, monkeypatch):
    monkeypatch.setattr("service.runtime.checkpoint_receiver.GRACE", 0)
    monkeypatch.setattr("service.runtime.takeover.RETAINED_WITHIN", 0)
    site.start({denied: "read"}, version=version, state={"broker": True})
    site.peer.request("oven", "output", 20)
    assert "access list" in site.sample_until(named)


def test_a_measurement_that_may_not_be_read_is_named_when_the_sensor_is_lost(site):
    site.start({"plant/oven/measurement": None}, oven(measurement={"timeout": 0.1}))
    site.peer.publish("plant/oven/measurement", "170")
    reason = site.peer.event("sensor_lost")["reason"]
    assert "plant/oven/measurement" in reason
    assert "access list" in reason


def test_a_refused_subscription_raises_an_alarm(site):
    refused = {}

    def up(packet, send):
        if packet.kind == SUBSCRIBE:
            refused[packet.body[:2]] = [0x80 * ("/set/" in each) for each in packet.filters]
        send(packet.raw)

    def down(packet, send):
        identifier = packet.body[:2]
        send(packet.head + identifier + bytes(refused[identifier]) if packet.kind == SUBACK else packet.raw)

    site.start({}, through=site.stack.enter_context(Proxy(site.broker, up, down)))
    assert "access list" in site.sample_until("selftune/loops/+/set/+")


@CLIENTS
def test_control_goes_on_where_the_broker_hangs_up_on_a_denied_subscription(site, client):
    def up(packet, send):
        if COMMAND in packet.filters:
            raise ConnectionError
        send(packet.raw)

    service = site.start({}, through=site.stack.enter_context(Proxy(site.broker, up)), client=client)
    assert site.peer.exchange(170) == 50
    site.sample_until("cannot be confirmed")
    assert service.metric("selftune_mqtt_connects_total") == 1


def test_the_log_names_a_command_on_which_the_broker_hangs_up(site, caplog):
    def up(packet, send):
        if packet.kind == PUBLISH and packet.topic == COMMAND:
            raise ConnectionError
        send(packet.raw)

    site.start({}, through=site.stack.enter_context(Proxy(site.broker, up)))
    blamed = f"access list may deny writing {COMMAND!r}"
    wait_until(lambda: site.peer.publish("plant/oven/measurement", "170") and blamed in caplog.text, 20)
