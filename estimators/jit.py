"""The one way kernels are compiled, and the array types they take."""

import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit, typeof
from numpy.typing import NDArray

from estimators._kernel_cache import cache_on_disk

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Indices = NDArray[np.int64]
Complex = NDArray[np.complex128]
Mask = NDArray[np.bool_]
Array = NDArray[Any]  # real or complex

_Function = TypeVar("_Function", bound=Callable[..., object])


@cache
def _file_checksum(path: str) -> int:
    return zlib.crc32(Path(path).read_bytes())


_SHARED_SOURCE = [
    _file_checksum(str(path))
    for path in sorted(Path(__file__).parent.rglob("_[a-z]*.py"))
    if path.name != "_kernel_cache.py"  # Nothing of it goes into a kernel.
]


def _name_for_cache(function: Any) -> None:
    """numba notices a change only in a cached kernel's own file. So a checksum of what the kernel takes from
    other files goes into its name, and with that into its cache file's."""
    used: list[object] = [_SHARED_SOURCE]
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if called := getattr(value, "py_func", None):
            used += called.__qualname__, _file_checksum(called.__code__.co_filename)
        elif isinstance(value, int | float | tuple):
            used.append(value)
    function.__qualname__ += f"_{zlib.crc32(repr(used).encode()):08x}"


_compiled: dict[tuple[Any, ...], Any] = {}


def _jit(function: _Function, **options: Any) -> _Function:
    _name_for_cache(function)
    dispatcher = njit(error_model="numpy", **options)(function)
    cache_on_disk(dispatcher)
    return cast("_Function", dispatcher)


def kernel(function: _Function) -> _Function:
    """Compile on first use and cache on disk. Division by zero gives inf or NaN, which callers check."""
    return _jit(function)


def lean_kernel(function: _Function) -> _Function:
    """A kernel that cannot allocate, and so counts no references; inlined, as passing arrays is slow."""
    return _jit(function, _nrt=False, forceinline=True, no_cfunc_wrapper=True)


def bind(function: Any, arguments: tuple[Array, ...]) -> Callable[[], None]:
    """A kernel as compiled for these very arguments, so that a call need not work out their types."""
    if hasattr(function, "compile"):  # a plain function under NUMBA_DISABLE_JIT
        # What decides an array's type. Asking numba would cost a large fleet its first second.
        key = function, *((each.dtype, each.ndim, each.flags.num) for each in arguments)
        if key not in _compiled:
            _compiled[key] = function.compile(tuple(map(cast("Any", typeof), arguments)))
        function = _compiled[key]
    return partial(function, *arguments)
