"""An installation that cannot be written to, for a user with no home."""

import os
import shutil
import subprocess
import sys
import tempfile

import pytest

from tests.support.rig import ENVIRONMENT, ROOT


def test_check_runs_uncached_with_one_warning(tmp_path):
    # Permissions do not stop root, but a file where a folder should be does.
    install, wall = tmp_path / "install", tmp_path / "wall"
    wall.touch()
    for package in ("estimators", "controllers", "service"):
        shutil.copytree(ROOT / package, install / package, ignore=shutil.ignore_patterns("__pycache__"))
    for marker in install.rglob("__init__.py"):
        marker.with_name("__pycache__").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(wall / "folder"))
    done = subprocess.run(
        [sys.executable, "-m", "service", "check", ROOT / "examples" / "oven.toml"],
        cwd=install,
        env=ENVIRONMENT | nowhere | {"PYTHONPATH": str(install)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "The configuration is valid" in done.stdout
    (warning,) = done.stderr.splitlines()
    assert warning.startswith("Warning: ")
    assert "NUMBA_CACHE_DIR" in warning


@pytest.mark.skipif(not os.access("/dev/shm", os.W_OK), reason="there is no /dev/shm")
def test_with_no_temporary_folder_shared_memory_serves(selftune, monkeypatch):
    monkeypatch.setenv("TMPDIR", os.devnull)
    monkeypatch.setattr(tempfile, "tempdir", None)
    monkeypatch.setattr(tempfile, "_candidate_tempdir_list", lambda: [os.environ["TMPDIR"]])
    assert selftune("check", ROOT / "examples" / "oven.toml")[0] == 0
    assert tempfile.gettempdir() == "/dev/shm"
