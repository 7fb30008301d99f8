"""An availability flag through the broker's outages."""

from contextlib import closing

from tests.support.broker import needs_mosquitto
from tests.support.rig import Peer, Service
from tests.support.waiting import wait_until
from tests.support.watched import known_oven


@needs_mosquitto
def test_a_flag_outlives_a_stall_but_its_retained_copy_does_not_outlive_the_connection(
    tmp_path, broker, peer
):
    table = known_oven(tmp_path, measurement={"availability": "plant/oven/status"})
    peer.publish("plant/oven/status", "online", retain=True)
    with Service(tmp_path, broker, {"oven": table}) as service:
        runner = service.fleet.runners["oven"]
        sensor = runner.loop.measurements[0]
        peer.exchange(170)
        broker.freeze()
        wait_until(lambda: not runner.loop.linked)
        broker.thaw()
        wait_until(lambda: runner.loop.linked and sensor.maybe_stale)
        assert sensor.known_online

        broker.kill()
        wait_until(lambda: not runner.loop.linked)
        broker.start()
        with closing(Peer(broker.port)) as device:
            wait_until(service.ready)
            heard = runner.inputs
            service.events.call_soon_threadsafe(service.fleet.receive, "plant/oven/status", b"online", True)
            wait_until(lambda: runner.inputs > heard)
            assert not sensor.known_online
            device.publish("plant/oven/status", "online")
            wait_until(lambda: sensor.known_online)
