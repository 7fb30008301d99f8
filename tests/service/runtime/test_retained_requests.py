"""Retained requests that come again."""

from contextlib import closing

import pytest

from service.runtime.retained_requests import RetainedRequests
from tests.support.bench import Bench, oven
from tests.support.broker import Broker, needs_mosquitto
from tests.support.rig import Peer, Service

SETPOINT = "selftune/loops/oven/set/setpoint"


@needs_mosquitto
@pytest.mark.parametrize("client", ["aiomqtt", "mqttium"])
def test_a_bridge_that_reconnects_does_not_bring_back_a_retained_setpoint(
    tmp_path, broker, peer, client, monkeypatch
):
    monkeypatch.setattr("service.runtime.retained_requests.RETAINED_WITHIN", 0)
    (tmp_path / "far").mkdir()
    stored = f"persistence true\npersistence_location {tmp_path}/far/\n"
    bridge = f"connection far\naddress 127.0.0.1:{broker.port}\ntopic selftune/loops/+/set/+ out 0\n"
    far = Broker(tmp_path / "far", f"{stored}{bridge}cleansession true\nnotification_topic bridged\n")
    with Service(tmp_path, broker, {"oven": oven()}, mqtt={"client": client, "version": "5"}) as service:
        with far, closing(Peer(far.port, ["bridged"])) as operator:
            # What is retained while the bridge connects is forwarded twice.
            while operator.next("bridged").payload != b"1":
                pass
            operator.publish(SETPOINT, "90", retain=True)
            assert "90" in peer.event("request_accepted")["reason"]
            operator.publish(SETPOINT, "20")
            assert "20" in peer.event("request_accepted")["reason"]
            far.stop()
        with far:
            assert [peer.next(SETPOINT).payload for _ in range(3)] == [b"90", b"20", b"90"]
            peer.exchange(170)
            assert service.state()["setpoint"] == 20
            assert "retained" in peer.event("request_refused")["reason"]


@pytest.mark.parametrize(
    ("had_requests", "messages", "obeyed"),
    [
        (False, "r90 r20 r90", "r90 r20 r90"),
        (False, "r90 20 r90 90", "r90 20 90"),
        (False, "20 r90 r90 r91", "20 r91"),
        (True, "r90 r91", "r91"),
    ],
    ids=["all retained", "replayed", "of unknown age", "of unknown age after a restart"],
)
def test_a_new_retained_request_is_obeyed_and_an_old_one_is_not(had_requests, messages, obeyed):
    bench, replays = Bench(oven()), RetainedRequests()
    replays.subscribed = -100
    if had_requests:
        bench.request("setpoint", 20)
    passed = [
        each
        for each in messages.split()
        if not replays.is_replay(bench.loop, "setpoint", each.lstrip("r").encode(), each[0] == "r", 0)
    ]
    assert passed == obeyed.split()


def test_what_a_slow_broker_replays_after_the_subscription_is_not_obeyed():
    loop, replays = Bench(oven()).loop, RetainedRequests()
    replays.subscribed = 0
    assert replays.is_replay(loop, "setpoint", b"90", True, 0.5)
    assert replays.is_replay(loop, "setpoint", b"90", True, 500)
    assert not replays.is_replay(loop, "setpoint", b"91", True, 501)
