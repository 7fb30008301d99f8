"""numba's cache of compiled kernels, made so that no state of the disk can stop a kernel from running.

numba trusts its files: a damaged one raises an error at every start, or is run as machine code.
"""

import hashlib
import pickle
import warnings
from contextlib import suppress
from typing import Any

import numba
from numba.core import caching, serialize

_ADVICE = "so each start compiles them again. Set NUMBA_CACHE_DIR to a directory that can be written"
_warned: set[str] = set()


def _warn_once(trouble: str, message: str) -> None:
    """A fault of the disk is the same for each of a hundred kernels."""
    if trouble not in _warned:
        _warned.add(trouble)
        warnings.warn(message, RuntimeWarning, stacklevel=2)


class _CheckedFiles:
    """Stands in for one kernel's index and data files. Whatever cannot be vouched for is a miss."""

    def __init__(self, files: Any, origin: tuple[object, ...]) -> None:
        self._files, self._origin = files, origin

    def load(self, key: object) -> Any:
        try:
            # The index gets keys as text, so that a damaged one cannot pass off a wrong type as numba's.
            if (entry := self._files.load(repr(key))) is None:
                return None
            digest, payload = entry
            if digest != hashlib.sha256(payload).digest():
                raise ValueError("wrong checksum")
            made_for, kernel = pickle.loads(payload)
        except Exception:  # Unpickling garbage can raise anything.
            _warn_once(
                "damaged", "A file of the kernel cache is unreadable, so its kernel is compiled again."
            )
            with suppress(OSError):
                self.flush()
            return None
        # The index is written before the data, so a crash or a second process can leave it pointing amiss.
        return kernel if made_for == (self._origin, key) else None

    def save(self, key: object, kernel: object) -> None:
        payload = serialize.dumps(((self._origin, key), kernel))  # type: ignore[no-untyped-call]
        self._files.save(repr(key), (hashlib.sha256(payload).digest(), payload))

    def flush(self) -> None:
        self._files.flush()


class _Cache(caching.FunctionCache):
    _cache_file: Any

    def __init__(self, function: Any) -> None:
        super().__init__(function)  # type: ignore[no-untyped-call]
        origin = numba.__version__, self._impl.filename_base, self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self._cache_file, origin)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)  # type: ignore[no-untyped-call]
        except Exception as error:  # Saving reads the index too, which may be past mending.
            _warn_once("unwritable", f"Compiled kernels cannot be saved ({error}), {_ADVICE}.")


def cache_on_disk(dispatcher: Any) -> None:
    """What `njit(cache=True)` does."""
    if hasattr(dispatcher, "py_func"):  # a plain function under NUMBA_DISABLE_JIT
        try:
            dispatcher._cache = _Cache(dispatcher.py_func)
        except (RuntimeError, OSError):
            _warn_once("unwritable", f"There is nowhere to save compiled kernels, {_ADVICE}.")
