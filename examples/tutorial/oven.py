"""A practice oven for docs/tutorial.md, with a broker of its own on loopback.

A thermostat moves it between 160 and 180 degrees, except while commands arrive.
"""

import argparse
import itertools
import queue
import socket
import time
from contextlib import suppress
from pathlib import Path

import iotcore
import paho.mqtt.client as paho

from service.config.load import load_settings
from service.plants.catalogue import EXAMPLES
from service.plants.fixed_pi import FixedPi

# Seconds without a command before the thermostat takes over. A real device needs such a watchdog too.
WATCHDOG = 3.0
BATCH = 180  # samples at each of the thermostat's setpoints


def bake(client: paho.Client, commands: "queue.Queue[float]", speed: float) -> None:
    example = EXAMPLES["oven"]
    oven, heater, thermostat = example.plant(), example.initial, None
    for sample in itertools.count():
        # These answer earlier readings. Left in the queue, they would keep the oven a sample behind.
        while not commands.empty():
            heater, thermostat = commands.get(), None
        temperature = oven.measure()
        client.publish("oven/temperature", f"{temperature:.2f}")
        try:
            heater = commands.get(block=thermostat is None and sample > 0, timeout=WATCHDOG)
            thermostat = None
        except queue.Empty:
            thermostat = thermostat or FixedPi(example.before, example.sample_time, (0, 100), heater)
            heater = thermostat.step(temperature, example.setpoints[sample // BATCH % 2])
        client.publish("oven/heater", f"{heater:.2f}")
        oven.advance(heater)
        if sample % 30 == 0:
            driver = "its thermostat" if thermostat else "selftune"
            print(f"{temperature:6.1f} C, heater {heater:3.0f}%, under {driver}", flush=True)
        time.sleep(example.sample_time / speed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speed", type=float, default=200, help="times real time")
    speed = parser.parse_args().speed
    port = load_settings(Path(__file__).with_name("oven.toml")).mqtt.port
    broker = iotcore.Broker(port=port, listen="127.0.0.1", max_payload_size=1 << 20)
    broker.start(timeout=60)
    commands: queue.Queue[float] = queue.Queue()
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_message = lambda _client, _data, message: commands.put(float(message.payload))
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe("oven/heater/set")
    client.loop_start()
    with suppress(KeyboardInterrupt):
        bake(client, commands, speed)
    broker.stop()


if __name__ == "__main__":
    main()
