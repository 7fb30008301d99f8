"""Eight numbers that a kernel treats as one, so that a recursion runs on eight variants in the time of one.

A kernel that uses only + - * / and these functions works on floats and on lanes alike. A sequence of floats
is a vector, and a sequence of lanes is a matrix with `LANES` columns. Both must be contiguous.
"""

# mypy: disable-error-code="import-untyped, no-untyped-call, untyped-decorator"

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from estimators.jit import Array

LANES = 8
Number = Any
"""A float, or lanes."""


def get(sequence: Array, index: int) -> Number:
    return sequence[index].copy()


def put(sequence: Array, index: int, value: Number) -> None:
    sequence[index] = value


def first_lane(value: Number) -> float:
    """By which a kernel decides for all of them."""
    return float(np.ravel(value)[0])


def larger(value: Number, other: Number) -> Number:
    return np.maximum(value, other)


def sqrt(value: Number) -> Number:
    return np.sqrt(value)


def log(value: Number) -> Number:
    return np.log(value)


# The same for numba, as LLVM's vector instructions.


class _Lanes(types.Type):
    pass


_LANES, _VECTOR = _Lanes("Lanes"), ir.VectorType(ir.DoubleType(), LANES)
_NUMBERS = types.float64, _LANES
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _define(function: Any, result: Any, parameters: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    """`emit` is given LLVM's builder and the arguments. An array comes as a pointer to its numbers."""

    def typer(first: Any, second: Any = None, third: Any = None) -> Any:
        given = tuple(types.unliteral(each) for each in (first, second, third) if each is not None)
        return result if given == parameters else None

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        values = list(values)
        if isinstance(array := parameters[0], types.Array):
            number = _VECTOR if array.ndim == 2 else ir.DoubleType()
            data = context.make_array(array)(context, builder, values[0]).data
            values[0] = builder.bitcast(data, number.as_pointer())
        emitted = emit(builder, *values)
        return context.get_dummy_value() if result is types.none else emitted

    type_callable(function)(lambda _: typer)
    lower_builtin(function, *parameters)(lower)


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    lanes = ir.Constant(_VECTOR, ir.Undefined)
    for lane in range(LANES):
        lanes = builder.insert_element(lanes, value, cgutils.int32_t(lane))
    return lanes


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, x, y: getattr(builder, instruction)(_spread(builder, x), _spread(builder, y))


def _intrinsic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        full_name = f"llvm.{name}.{f'v{LANES}' * (x.type == _VECTOR)}f64"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(x.type, [x.type]), full_name
        )
        return builder.call(function, [x])

    return emit


def _larger(builder: Any, x: Any, y: Any) -> Any:
    y = _spread(builder, y) if x.type == _VECTOR else y
    return builder.select(builder.fcmp_ordered("<", x, y), y, x)


def _define_all() -> None:
    instructions = {
        operator.add: "fadd",
        operator.sub: "fsub",
        operator.mul: "fmul",
        operator.truediv: "fdiv",
    }
    for operation, instruction in instructions.items():
        for pair in ((_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)):
            _define(operation, _LANES, pair, _arithmetic(instruction))
    for dimensions, number in enumerate(_NUMBERS, 1):
        place = types.Array(types.float64, dimensions, "C"), types.intp
        _define(get, number, place, lambda b, data, i: b.load(b.gep(data, [i]), align=8))
        _define(
            put, types.none, (*place, number), lambda b, data, i, x: b.store(x, b.gep(data, [i]), align=8)
        )
        _define(larger, number, (number, number), _larger)
        _define(sqrt, number, (number,), _intrinsic("sqrt"))
        _define(log, number, (number,), _intrinsic("log"))
    _define(larger, _LANES, (_LANES, types.float64), _larger)
    _define(first_lane, types.float64, (types.float64,), lambda _, x: x)
    _define(first_lane, types.float64, (_LANES,), lambda b, x: b.extract_element(x, cgutils.int32_t(0)))


_define_all()
