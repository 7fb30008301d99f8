"""The deployment files agree with each other and with the service. `make lint` checks their schemas."""

import json
import shutil
import subprocess
import sys
from contextlib import ExitStack, closing
from getpass import getuser
from pathlib import Path
from types import SimpleNamespace

import paho.mqtt.client as paho
import pytest
import yaml
from iotcore.broker import port_in_use

from service.config.load import parse_settings
from service.config.text import parse
from service.ports import free_port
from service.runtime.shard import Shard
from tests.support.broker import MOSQUITTO, needs_mosquitto
from tests.support.rig import ENVIRONMENT, ROOT, Service
from tests.support.waiting import wait_until

DEPLOY = ROOT / "deploy"


def test_the_kubernetes_objects_fit_together():
    files = sorted((DEPLOY / "kubernetes").glob("*.yaml"))
    objects = {each["kind"]: each for file in files for each in yaml.safe_load_all(file.read_text())}
    fleet, monitor = objects["StatefulSet"]["spec"], objects["PodMonitor"]["spec"]
    (container,) = fleet["template"]["spec"]["containers"]
    variables = {each["name"]: each.get("value", "0") for each in container["env"]}
    shard = container["args"][-1]
    for name, value in variables.items():
        shard = shard.replace(f"$({name})", value)
    assert Shard.parse(shard).total == fleet["replicas"]
    assert monitor["selector"]["matchLabels"] == fleet["template"]["metadata"]["labels"]
    assert [each["port"] for each in monitor["podMetricsEndpoints"]] == [container["ports"][0]["name"]]
    config = Path(container["args"][1])
    settings = parse_settings(objects["ConfigMap"]["data"][config.name].encode(), config, {})
    mounted = {Path(each["mountPath"]) for each in container["volumeMounts"]}
    assert {config.parent, settings.mqtt.password_file.parent} <= mounted


def test_compose_publishes_on_loopback_only_and_mounts_what_exists():
    for service in yaml.safe_load((DEPLOY / "compose" / "compose.yaml").read_text())["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        sources = [each.partition(":")[0] for each in service["volumes"] if each.startswith(".")]
        assert sources
        assert all((DEPLOY / "compose" / source).exists() for source in sources)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_unit_and_finds_it_confined(tmp_path):
    unit = tmp_path / "selftune.service"
    text = (DEPLOY / "systemd" / unit.name).read_text()
    unit.write_text(text.replace("/opt/selftune/bin/selftune", sys.executable))
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True, check=True)
    # An unknown key is only a warning.
    assert unit.name not in verified.stderr
    subprocess.run(["systemd-analyze", "security", "--offline=true", "--threshold=15", unit], check=True)


HANGS_UP = ["sh", "-c", "kill -HUP $$; echo alive"]


def test_the_unit_survives_a_reload_before_python_is_up_and_restarts_after_any_end():
    lines = (DEPLOY / "systemd" / "selftune.service").read_text().splitlines()
    keys = dict(line.split("=", 1) for line in lines if "=" in line)
    wrapper = keys["ExecStart"].partition("/opt/selftune/bin/selftune")[0].split()
    assert subprocess.run([*wrapper, *HANGS_UP], capture_output=True).stdout == b"alive\n"
    assert (keys["Restart"], keys["RestartPreventExitStatus"]) == ("always", "2")


def test_the_entry_point_survives_a_reload_before_python_is_up(tmp_path):
    (tmp_path / "kernels").mkdir()
    script = (DEPLOY / "docker" / "entrypoint").read_text().replace("/opt/selftune", str(tmp_path))
    environment = ENVIRONMENT | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run(["sh", "-c", script, "entrypoint", *HANGS_UP], env=environment, capture_output=True)
    assert done.stdout == b"alive\n"


@pytest.fixture
def stack(tmp_path):
    """The compose stack's broker and plant as plain processes, with their paths and port moved."""
    folder, port = tmp_path / "compose", free_port()
    shutil.copytree(DEPLOY / "compose", folder, ignore=shutil.ignore_patterns("secrets"))
    subprocess.run([folder / "make-secrets"], check=True)
    moved = {
        "/tmp/": f"{tmp_path}/",
        "/run/secrets": f"{folder}/secrets",
        "/mosquitto/config": f"{folder}/mosquitto",
        "/mosquitto/data": str(tmp_path),
        "listener 1883": f"user {getuser()}\nlistener {port} 127.0.0.1",
        "exec mosquitto": f"exec {MOSQUITTO}",
        "mosquitto:1883": f"127.0.0.1:{port}",
    }
    for file in (folder / "selftune.toml", *(folder / "mosquitto").iterdir()):
        text = file.read_text()
        for old, new in moved.items():
            text = text.replace(old, new)
        file.write_text(text)
    plant = [
        folder / "plant.py",
        "127.0.0.1",
        folder / "secrets" / "mqtt-plant",
        f"--port={port}",
        "--speed=100",
    ]
    with ExitStack() as running:
        for command in (["sh", folder / "mosquitto" / "start"], [sys.executable, *plant]):
            process = running.enter_context(subprocess.Popen(command, env=ENVIRONMENT))
            running.callback(process.kill)
            wait_until(lambda: port_in_use(port))
        yield SimpleNamespace(folder=folder, port=port, url=f"mqtt://127.0.0.1:{port}")


class Client:
    def __init__(self, stack, user=None):
        self.answer, self.heard = None, {}
        self.paho = paho.Client(paho.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        if user:
            self.paho.username_pw_set(user, (stack.folder / "secrets" / f"mqtt-{user}").read_text())
        self.paho.on_connect = lambda *arguments: setattr(self, "answer", str(arguments[3]))
        self.paho.on_message = lambda _, __, message: self.heard.update({message.topic: message.payload})
        self.paho.connect("127.0.0.1", stack.port)
        self.paho.loop_start()
        wait_until(lambda: self.answer)

    def close(self):
        self.paho.disconnect()
        self.paho.loop_stop()


@needs_mosquitto
def test_the_compose_stack_runs_its_loops_and_lets_each_party_do_only_its_part(tmp_path, stack):
    tables = parse((stack.folder / "selftune.toml").read_bytes(), "selftune.toml")
    with (
        Service(tmp_path / "service", stack, **tables) as service,
        closing(Client(stack)) as stranger,
        closing(Client(stack, "plant")) as plant,
        closing(Client(stack, "operator")) as operator,
    ):
        assert stranger.answer == "Not authorized"
        operator.paho.subscribe([("plant/+/command", 0), ("selftune/loops/flow/state", 0)])
        plant.paho.publish("selftune/loops/flow/set/mode", "observe", qos=1).wait_for_publish(60)
        operator.paho.publish("selftune/loops/flow/set/setpoint", "48")
        wait_until(
            lambda: json.loads(operator.heard.get("selftune/loops/flow/state", "{}")).get("setpoint") == 48
        )
        wait_until(lambda: {"plant/flow/command", "plant/chiller/command"} <= operator.heard.keys())
        assert service.state("flow")["mode"] == "auto"
