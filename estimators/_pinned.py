"""A numba type for arguments that are converted from Python once, not at every call."""

# mypy: disable-error-code="import-untyped, no-untyped-call, untyped-decorator"

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, models, register_model, unbox

# Bytes kept for each pinned array or number: more than an array of three dimensions takes.
PINNED_BYTES = 96


class Pinned(types.Tuple):
    """The type of (room, values): a tuple that the first call converts into `room`, where later ones find it.

    For a lean kernel only, since it holds no references.
    """

    def __new__(cls, plain: Any) -> "Pinned":
        return object.__new__(cls)

    def __init__(self, plain: Any) -> None:
        super().__init__(plain.types)
        self.plain, self.name = plain, f"Pinned({plain})"

    def __reduce__(self) -> Any:
        return Pinned, (self.plain,)


def pin(values: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    """The argument to give for a parameter of type `Pinned`."""
    return np.zeros(PINNED_BYTES * (1 + _count(values)), dtype=np.uint8), values


def _count(value: Any) -> int:
    return sum(map(_count, value)) if isinstance(value, tuple) else 1


register_model(Pinned)(models.TupleModel)


@unbox(Pinned)
def _unbox(pinned: Pinned, given: Any, c: Any) -> Any:
    builder = c.builder
    room = c.unbox(types.Array(types.uint8, 1, "C"), c.pyapi.tuple_getitem(given, 0)).value
    layout = ir.LiteralStructType([cgutils.intp_t, c.context.get_value_type(pinned)])
    data = c.context.make_array(types.Array(types.uint8, 1, "C"))(c.context, builder, room).data
    converted, value = (
        cgutils.gep_inbounds(builder, builder.bitcast(data, layout.as_pointer()), 0, k) for k in (0, 1)
    )
    with builder.if_then(cgutils.is_null(builder, builder.load(converted)), likely=False):
        native = c.unbox(pinned.plain, c.pyapi.tuple_getitem(given, 1))
        builder.store(native.value, value)
        builder.store(builder.zext(builder.not_(native.is_error), cgutils.intp_t), converted)
    return NativeValue(builder.load(value), is_error=cgutils.is_null(builder, builder.load(converted)))
