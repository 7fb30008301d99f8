"""Signals while `selftune run` starts and stops. The process sends them to itself, at exact moments."""

import signal
import subprocess
import sys
import tomllib

import pytest

from tests.support.rig import ENVIRONMENT, ROOT, Daemon, write_config
from tests.support.waiting import wait_until
from tests.support.watched import known_oven

SITE = """
import atexit, os, signal, sys

def send(*names):
    for name in names:
        os.kill(os.getpid(), getattr(signal, name))

class AtImport:
    def find_spec(self, name, *_):
        exec({moments!r}.get(name, ""))

sys.meta_path.insert(0, AtImport())
"""


def acting_at_imports(folder, moments):
    """The environment of a process that runs a statement just before each of these modules is imported."""
    (folder / "sitecustomize.py").write_text(SITE.format(moments=moments))
    return ENVIRONMENT | {"PYTHONPATH": f"{ROOT}:{folder}"}


def console_script():
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["scripts"]
    module, function = scripts["selftune"].split(":")
    return ["-c", f"from {module} import {function}; {function}()"]


@pytest.mark.parametrize("entry", [["-m", "service"], console_script()], ids=["module", "script"])
@pytest.mark.parametrize("stop", ["SIGTERM", "SIGINT"])
def test_before_any_library_is_loaded_a_hang_up_is_survived_and_a_stop_is_clean(tmp_path, entry, stop):
    moments = {"typer": f"send('SIGHUP'); print('alive', flush=True); send({stop!r})"}
    command = [sys.executable, *entry, "run", "absent.toml"]
    done = subprocess.run(command, env=acting_at_imports(tmp_path, moments), capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "alive\n", "")


def test_a_hang_up_still_ends_any_other_command(tmp_path):
    command = ["env", "--default-signal=HUP", sys.executable, "-m", "service", "demo", "--help"]
    environment = acting_at_imports(tmp_path, {"typer": "send('SIGHUP')"})
    assert subprocess.run(command, env=environment).returncode == -signal.SIGHUP


def test_a_reload_during_start_up_is_not_lost_and_no_signal_spoils_the_stop(
    tmp_path, broker, peer, monkeypatch
):
    daemon = Daemon(tmp_path, broker, {"oven": known_oven(tmp_path, command={"safe": 0})})
    daemon.tables["loops"]["oven"]["setpoint"] = 190
    newer = write_config(tmp_path / "newer.toml", daemon.tables)
    edit = f"os.replace({str(newer)!r}, {str(daemon.config)!r}); send('SIGHUP')"
    last_words = "atexit.register(send, 'SIGHUP', 'SIGTERM', 'SIGINT')"
    environment = acting_at_imports(tmp_path, {"service.daemon": f"{edit}; {last_words}"})
    monkeypatch.setattr("tests.support.rig.ENVIRONMENT", environment)
    with daemon:
        wait_until(lambda: daemon.state()["setpoint"] == 190, what=lambda: daemon.log)
        peer.exchange(170)
        daemon.process.terminate()
        daemon.reload()
        assert daemon.stop() == 0
        assert peer.command() == 0
        assert "Traceback" not in daemon.log
