"""Sparkplug B's data types, and how protobuf's few carry them."""

from typing import NamedTuple

import numpy as np

Value = bool | int | float | str


class DataType(NamedTuple):
    name: str
    field: str = ""
    """Of a protobuf metric. Empty for a type that is no single number, flag or text."""
    bits: int = 0
    """Of an integer."""
    signed: bool = False

    @property
    def limits(self) -> tuple[float, float]:
        if self.bits:
            least = -(1 << self.bits - 1) if self.signed else 0
            return least, least + (1 << self.bits) - 1
        largest = float(np.finfo(np.float32 if self.field == "float_value" else np.float64).max)
        return -largest, largest


BOOLEAN, TEMPLATE = 11, 19
_TYPES = {
    1: DataType("Int8", "int_value", 8, signed=True),
    2: DataType("Int16", "int_value", 16, signed=True),
    3: DataType("Int32", "int_value", 32, signed=True),
    4: DataType("Int64", "long_value", 64, signed=True),
    5: DataType("UInt8", "int_value", 8),
    6: DataType("UInt16", "int_value", 16),
    7: DataType("UInt32", "int_value", 32),
    8: DataType("UInt64", "long_value", 64),
    9: DataType("Float", "float_value"),
    10: DataType("Double", "double_value"),
    BOOLEAN: DataType("Boolean", "boolean_value"),
    12: DataType("String", "string_value"),
    13: DataType("DateTime"),
    14: DataType("Text", "string_value"),
    15: DataType("UUID"),
    16: DataType("DataSet"),
    17: DataType("Bytes"),
    18: DataType("File"),
    TEMPLATE: DataType("Template"),
} | dict.fromkeys(range(22, 35), DataType("Array"))
UNKNOWN = DataType("Unknown")


def datatype(code: int) -> DataType:
    return _TYPES.get(code, UNKNOWN)


def from_wire(kind: DataType, field: str, raw: Value) -> Value:
    """Integers travel unsigned. Edge nodes differ on whether -1 as an Int8 is 255 or 4294967295."""
    if kind.bits and field in ("int_value", "long_value"):
        bits = min(kind.bits, 32) if field == "int_value" else kind.bits
        number = int(raw) & (1 << bits) - 1
        return number - (1 << bits) if kind.signed and number >> bits - 1 else number
    return raw


def to_wire(kind: DataType, field: str, value: Value) -> Value | bytes:
    if kind.bits:
        return int(value) & (1 << (32 if field == "int_value" else 64)) - 1
    return value.encode() if isinstance(value, str) else value
