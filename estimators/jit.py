"""The one way kernels are compiled, and the array types they take."""

import math
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import FunctionType, MethodType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit, typeof
from numpy.typing import NDArray

from estimators._kernel_cache import cache_on_disk
from estimators._pinned import Pinned, pin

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


def _globals_of(function: Any) -> list[object]:
    """The values that it names: in its own file, or as attributes of a module."""
    names = function.__code__.co_names
    values = [function.__globals__.get(name) for name in names]
    modules = [each for each in values if isinstance(each, ModuleType) and each not in (np, math)]
    return values + [vars(module).get(name) for module in modules for name in names]


def _name_for_cache(function: Any) -> None:
    """numba notices a change only in a cached kernel's own file. So a checksum of what the kernel takes from
    other files goes into its name, and with that into its cache file's."""
    used: list[object] = []
    for value in _globals_of(function):
        if called := getattr(value, "py_func", None):
            used += called.__qualname__, _file_checksum(called.__code__.co_filename)
        elif isinstance(value, FunctionType) and value.__module__.startswith("estimators."):
            used.append(_file_checksum(value.__code__.co_filename))
        elif isinstance(value, int | float | tuple):
            used.append(value)
        elif isinstance(value, np.ndarray):
            used.append(zlib.crc32(value.tobytes()))
    function.__qualname__ += f"_{zlib.crc32(repr(used).encode()):08x}"


_compiled: dict[tuple[Any, ...], Any] = {}


def _jit(function: _Function, **options: Any) -> _Function:
    _name_for_cache(function)
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = njit(**options)(function)
    cache_on_disk(dispatcher)
    return cast("_Function", dispatcher)


def kernel(function: _Function) -> _Function:
    """Compile on first use and cache on disk. Division by zero gives inf or NaN, which callers check."""
    return _jit(function)


def lean_kernel(function: _Function) -> _Function:
    """A kernel that cannot allocate, and so counts no references; inlined, as passing arrays is slow."""
    return _jit(function, _nrt=False, forceinline=True)


def summing_kernel(function: _Function) -> _Function:
    """A lean kernel whose sums may be taken in any order, and so several terms at once."""
    return _jit(function, _nrt=False, forceinline=True, fastmath={"reassoc"})


def _kind(value: Any) -> object:
    """What decides numba's type for it. Asking numba would cost a large fleet its first second."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return (type(value), *map(_kind, value)) if isinstance(value, tuple) else type(value)


def bind(function: Any, arguments: tuple[Any, ...], like: tuple[Any, ...] = ()) -> Callable[..., Any]:
    """A kernel as compiled for these very arguments, so that a call need not work out their types.

    A call gives any further arguments. Nothing checks that they have the types of those in `like`.
    """
    if hasattr(function, "compile"):  # a plain function under NUMBA_DISABLE_JIT
        key = function, _kind(arguments + like)
        if key not in _compiled:
            _compiled[key] = function.compile(tuple(map(cast("Any", typeof), arguments + like)))
        function = _compiled[key]
    return partial(function, *arguments)


def bind_pinned(function: Any, first: tuple[Any, ...], like: tuple[Any, ...] = ()) -> Callable[..., Any]:
    """`bind` for a lean kernel whose first argument is a tuple of many arrays, converted only once."""
    if not hasattr(function, "compile"):
        return partial(function, first)
    key = function, _kind(first), _kind(like)
    if key not in _compiled:
        first_type, *others = map(cast("Any", typeof), (first, *like))
        _compiled[key] = function.compile((Pinned(first_type), *others))
    # A method builds one tuple of arguments, where `partial` builds two.
    return MethodType(_compiled[key], pin(first))
