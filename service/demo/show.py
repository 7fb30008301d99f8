"""Starts the broker and the daemon, and plays the plants' side over MQTT."""

import asyncio
import json
import os
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import iotcore
from rich.console import Console
from rich.live import Live

from service.config.connections import MqttSettings
from service.config.environment import PREFIX
from service.demo.trial import DemoPlant
from service.demo.view import live_view, summary
from service.errors import ServiceError
from service.mqtt.client import LinkError
from service.mqtt.login import client_class, make_login
from service.plants.catalogue import EXAMPLES
from service.ports import free_port

# Enough samples to commission and to show several steps on each side of the change.
LEAST_SAMPLES = 2980
# Seconds. A long demo gets more samples, not slower ones.
SLOWEST_SAMPLE = 0.1
FRAME = 0.1
# Seconds that the daemon may take over a sample, or to stop.
PATIENCE = 30


def show(duration: float) -> None:
    length = max(LEAST_SAMPLES, round(duration / SLOWEST_SAMPLE))
    trials = [DemoPlant(name, example, length) for name, example in EXAMPLES.items()]
    screen = Console(stderr=True, highlight=False)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="selftune-demo-")))
        port = free_port()
        stack.callback(iotcore.Broker(port=port, listen="127.0.0.1").start(timeout=PATIENCE).stop)
        url, http = f"mqtt://127.0.0.1:{port}", f"127.0.0.1:{free_port()}"
        token = secrets.token_hex(8)
        head = f'[mqtt]\nurl = "{url}"\ninstance = "demo"\n\n[http]\nlisten = "{http}"\ntoken = "{token}"\n'
        (folder / "demo.toml").write_text(head + "".join(each.configuration() for each in trials), "utf-8")
        screen.print(f"Page http://{http}/#token={token}   Broker {url}", markup=False, soft_wrap=True)
        screen.print("Open the page to watch and operate a loop. --duration 600 gives you longer.")
        daemon = stack.enter_context(_daemon(folder))
        try:
            asyncio.run(_Stage(trials, MqttSettings(url=url), daemon, screen).play(duration))
        except KeyboardInterrupt:
            pass
        except LinkError as error:
            log = (folder / "daemon.log").read_text(errors="replace")[-2000:]
            raise ServiceError(f"The demo failed: {error}. The daemon's log ends:\n{log}") from None
    if trials[0].mean_errors():
        Console(highlight=False).print(summary(trials))


@contextmanager
def _daemon(folder: Path) -> Iterator["subprocess.Popen[bytes]"]:
    # A user's own settings must never point the demo at a real broker.
    environment = {key: value for key, value in os.environ.items() if not key.upper().startswith(PREFIX)}
    roots = [str(Path(__file__).parents[2]), *filter(None, [environment.get("PYTHONPATH")])]
    environment["PYTHONPATH"] = os.pathsep.join(roots)
    with (folder / "daemon.log").open("wb") as log:
        command = [sys.executable, "-m", "service", "run", "demo.toml"]
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
    try:
        yield process
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(PATIENCE)
        process.kill()
        process.wait()


class _Stage:
    def __init__(
        self, trials: list[DemoPlant], mqtt: MqttSettings, daemon: "subprocess.Popen[bytes]", screen: Console
    ) -> None:
        self._trials = {trial.name: trial for trial in trials}
        self._mqtt, self._daemon, self._screen = mqtt, daemon, screen
        self._online = asyncio.Event()
        self._heard = asyncio.Event()
        self._answered: set[str] = set()

    async def play(self, duration: float) -> None:
        self._client = client_class(self._mqtt)(make_login(self._mqtt), self._receive, lambda _: None)
        try:
            await self._client.connect()
            await self._client.subscribe(
                ["selftune/instances/+/status", "selftune/loops/+/state", "plant/+/command"]
            )
            await self._await_daemon()
            await self._run(duration)
        finally:
            await self._client.close(gracefully=False)

    async def _await_daemon(self) -> None:
        with self._screen.status(
            "Starting the daemon. The first start compiles kernels, which takes a while."
        ):
            while not self._online.is_set():
                if self._daemon.poll() is not None:
                    raise LinkError("the daemon stopped")
                await asyncio.sleep(FRAME)

    async def _run(self, duration: float) -> None:
        trials = list(self._trials.values())
        length, start, drawn = trials[0].length, time.monotonic(), 0.0
        setpoints = {trial.name: trial.setpoint for trial in trials}
        with Live(console=self._screen, auto_refresh=False) as live:
            for sample in range(1, length + 1):
                self._answered.clear()
                for trial in trials:
                    if trial.scripted and trial.setpoint != setpoints[trial.name]:
                        setpoints[trial.name] = trial.setpoint
                        self._client.publish(
                            f"selftune/loops/{trial.name}/set/setpoint", b"%r" % trial.setpoint
                        )
                    self._client.publish(f"plant/{trial.name}/measurement", b"%r" % trial.measure())
                await self._apply_commands()
                if time.monotonic() > drawn + FRAME or sample == length:
                    drawn = time.monotonic()
                    live.update(live_view(trials, self._screen.width), refresh=True)
                await asyncio.sleep(start + duration * sample / length - time.monotonic())
        self._screen.print()

    async def _apply_commands(self) -> None:
        """A loop that an operator has put in `observe` sends none, and its plant keeps the last."""
        trials = self._trials.values()
        try:
            async with asyncio.timeout(PATIENCE):
                while any(each.driven and each.name not in self._answered for each in trials):
                    self._heard.clear()
                    await self._heard.wait()
        except TimeoutError:
            raise LinkError("no command came") from None
        for trial in trials:
            trial.advance()

    def _receive(self, topic: str, payload: bytes, _: bool) -> None:
        # The embedded broker uses Nagle's algorithm: it holds its next packet for 40 ms unless we reply.
        self._client.publish("plant/heard", b"")
        *_root, name, kind = topic.split("/")
        if kind == "status" and payload == b"online":
            self._online.set()
        elif kind == "state" and payload and name in self._trials:
            self._trials[name].hear(json.loads(payload))
        elif kind == "command" and name in self._trials:
            self._trials[name].command = float(payload)
            self._answered.add(name)
        self._heard.set()
