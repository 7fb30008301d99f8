"""A real broker on a free loopback port: Mosquitto when it is installed, else the embedded one."""

import getpass
import os
import shutil
import signal
import subprocess

import iotcore
import pytest
from iotcore.broker import port_in_use

from service.ports import free_port
from tests.support.waiting import wait_until

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/local/sbin")
needs_mosquitto = pytest.mark.skipif(MOSQUITTO is None, reason="Mosquitto is not installed")


class Broker:
    """`extra` is appended to Mosquitto's configuration."""

    def __init__(self, folder, extra=""):
        self.folder, self.extra = folder, extra
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._process = self._embedded = None

    def start(self):
        if MOSQUITTO is None:
            self._embedded = iotcore.Broker(port=self.port, listen="127.0.0.1", max_payload_size=1 << 20)
            self._embedded.start(timeout=60)
            return self
        settings = self.folder / "mosquitto.conf"
        settings.write_text(
            f"per_listener_settings true\nuser {getpass.getuser()}\nset_tcp_nodelay true\n"
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\n{self.extra}"
        )
        log = self.folder / "mosquitto.log"
        with log.open("ab") as out:
            self._process = subprocess.Popen([MOSQUITTO, "-c", settings], stdout=out, stderr=out)
        wait_until(lambda: port_in_use(self.port), what=log.read_text)
        return self

    def kill(self):
        if self._embedded:
            self._embedded.stop()
        if self._process:
            self._process.kill()
            self._process.wait()

    def stop(self):
        """Mosquitto saves what it retains."""
        self._process.terminate()
        self._process.wait()

    def reload(self):
        """Mosquitto reads its access list again."""
        self._process.send_signal(signal.SIGHUP)

    def freeze(self):
        self._process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self._process.send_signal(signal.SIGCONT)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
