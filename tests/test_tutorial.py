"""The tutorial's commands, as they stand in the page. Only the ports and the oven's speed differ."""

import json
import re
import shlex
import shutil
import signal
import subprocess
import sys
import urllib.request
from contextlib import ExitStack, suppress

import pytest

from service.ports import free_port
from tests.support.rig import COMPILE_PATIENCE, ENVIRONMENT, ROOT
from tests.support.waiting import wait_until

BLOCKS = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text("utf-8"), re.DOTALL)
COMMANDS = [line for block in BLOCKS for line in block.replace("\\\n", "").splitlines()]


def test_from_a_log_to_auto(tmp_path, selftune):
    log, identify, add_model, simulate, oven, observe, auto, replay, identify_again = COMMANDS
    shutil.copytree(ROOT / "examples" / "tutorial", tmp_path, dirs_exist_ok=True)
    http = f"127.0.0.1:{free_port()}"
    ports = {"SELFTUNE_MQTT__URL": f"mqtt://127.0.0.1:{free_port()}", "SELFTUNE_HTTP__LISTEN": http}

    def output(command):
        status, out, error = selftune(*shlex.split(command)[1:])
        assert status == 0, error
        return out

    def start(command):
        words = shlex.split(command)
        variables = dict(word.split("=") for word in words if "=" in word)
        program, *arguments = [word for word in words if "=" not in word]
        python = [sys.executable, *(["-m", "service"] if program == "selftune" else [])]
        process = subprocess.Popen([*python, *arguments], env=ENVIRONMENT | ports | variables)
        running.callback(process.wait)
        running.callback(process.kill)
        return process

    def state():
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with suppress(OSError), opener.open(f"http://{http}/api/loops/oven", timeout=60) as response:
            return json.load(response)
        return {"samples": 0}

    def run_daemon(command, done):
        daemon = start(command)
        first = wait_until(lambda: state()["samples"], COMPILE_PATIENCE)
        last = wait_until(lambda: (now := state())["samples"] > first + 100 and done(now) and now)
        daemon.send_signal(signal.SIGINT)
        assert daemon.wait(60) == 0
        return last

    output(log)
    output(identify)
    assert json.loads((tmp_path / "oven.json").read_text())["model"]["gain"] == pytest.approx(3.2, rel=0.02)
    subprocess.run(add_model, shell=True, check=True)
    assert "the model in oven.json" in output(simulate)

    with ExitStack() as running:
        start(f"{oven} --speed 2000")
        observed = run_daemon(observe, lambda now: now["prediction"])
        assert (observed["mode"], observed["command"]) == ("observe", None)
        assert run_daemon(auto, lambda now: abs(now["measurement"] - 180) < 0.5)["mode"] == "auto"

    assert "Every command is reproduced bit for bit" in output(replay)
    assert re.search(r"A recording of \S+ samples in 2 segments", output(identify_again))
    assert {path.name for path in tmp_path.glob("*.html")} == {
        "model.html",
        "oven.simulation.html",
        "replay.html",
    }
