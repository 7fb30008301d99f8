"""No state of the kernel cache stops a kernel from running, or changes what it gives."""

import importlib.util
import os
import sys
import warnings
from errno import ENOSPC

import numba
import pytest

# A kernel for each kind of damage, so that one start tries them all.
DAMAGES = {
    "empty": lambda raw: b"",
    "truncated": lambda raw: raw[: len(raw) // 2],
    "garbage": lambda raw: raw[::-1],
    "zeroed_inside": lambda raw: raw[: len(raw) // 8].ljust(len(raw) // 2, b"\0") + raw[len(raw) // 2 :],
}
NAMES = [f"{damage}_{suffix}" for damage in DAMAGES for suffix in ("nbi", "nbc")] + ["swapped", "whole"]


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports kernels afresh and runs them. Gives the names of those from the cache, and the warnings."""
    source = tmp_path / "program.py"
    kernels = "".join(f"@kernel\ndef {name}(x):\n    return x + {i}\n" for i, name in enumerate(NAMES))
    source.write_text(f"from estimators.jit import kernel\n{kernels}")
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def run(names=NAMES):
        monkeypatch.setattr("estimators._kernel_cache._warned", set())
        spec = importlib.util.spec_from_file_location("program", source)
        program = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "program", program)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            spec.loader.exec_module(program)
            assert [getattr(program, name)(0) for name in names] == list(map(NAMES.index, names))
        cached = [name for name in names if getattr(program, name).stats.cache_hits]
        return cached, [str(each.message) for each in caught if each.category is RuntimeWarning]

    return run


def test_a_damaged_file_is_compiled_again_and_mended(tmp_path, start):
    def file(name, suffix):
        (path,) = (tmp_path / "__pycache__").glob(f"program.{name}_*.{suffix}")
        return path

    assert start() == ([], [])
    for damage, spoil in DAMAGES.items():
        for suffix in ("nbi", "nbc"):
            path = file(f"{damage}_{suffix}", suffix)
            path.write_bytes(spoil(path.read_bytes()))
    file("swapped", "nbc").write_bytes(file("whole", "nbc").read_bytes())
    cached, (warning,) = start()
    assert cached == ["whole"]
    assert "compiled again" in warning
    assert start() == (NAMES, [])


def test_a_full_disk_costs_only_a_warning(start, monkeypatch):
    def full(*_):
        raise OSError(ENOSPC, os.strerror(ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        _, (warning,) = start(NAMES[:2])
    assert "No space left on device" in warning
    assert start(NAMES[:2]) == ([], [])
