"""The demo, in a newcomer's hands."""

import json
import re
import signal
import subprocess
import sys
import urllib.request
from contextlib import suppress
from types import SimpleNamespace

from service.demo.trial import STEP_EVERY, DemoPlant
from service.plants.catalogue import EXAMPLES
from tests.support.rig import COMPILE_PATIENCE, ENVIRONMENT
from tests.support.waiting import wait_until
from tests.support.watched import post


def test_the_oven_and_its_twin_start_from_cold():
    trial = DemoPlant("oven", EXAMPLES["oven"], 3000)
    assert (trial.plant.output, trial.twin.output, trial.command) == (20, 20, 0)
    assert "command.initial = 0\n" in trial.configuration()


def test_an_operators_setpoint_ends_the_script():
    trial = DemoPlant("oven", EXAMPLES["oven"], 3000)
    trial.hear({"setpoint": 180, "mode": "auto", "frozen": False})
    assert (trial.setpoint, trial.operated) == (160, False)
    trial.hear({"setpoint": 200, "mode": "auto", "frozen": False})
    for trial.sample in range(0, 3000, STEP_EVERY):
        assert (trial.setpoint, trial.operated) == (200, True)


def test_the_printed_address_operates_it_and_no_order_stops_it(tmp_path):
    command = [sys.executable, "-m", "service", "demo", "--duration", "200"]
    with subprocess.Popen(command, cwd=tmp_path, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True) as demo:
        try:
            port, token = re.search(r":(\d+)/#token=(\w+)", demo.stderr.readline()).groups()
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

            def flow(key):
                with suppress(OSError), opener.open(f"http://127.0.0.1:{port}/api/loops/flow") as answer:
                    return json.load(answer)[key]

            def order(request, body):
                assert post(SimpleNamespace(port=port), request, body, token, "flow")[0] == 200

            wait_until(lambda: flow("samples"), COMPILE_PATIENCE)
            order("mode", "manual")
            order("output", "100")
            wait_until(lambda: flow("measurement") > 85)
            order("mode", "observe")
            before = flow("samples")
            wait_until(lambda: flow("samples") > before + 10)
        finally:
            demo.send_signal(signal.SIGINT)
            demo.communicate(timeout=60)
    assert demo.returncode == 0
