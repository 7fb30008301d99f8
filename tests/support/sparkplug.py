"""Sparkplug B payloads, written byte by byte from the specification so that they owe nothing to our codec."""

import struct

INT8, INT16, INT32, INT64, UINT8, UINT16, UINT32, UINT64, FLOAT, DOUBLE, BOOLEAN, STRING = range(1, 13)
DATASET, TEMPLATE = 16, 19
INT_VALUE, LONG_VALUE, FLOAT_VALUE, DOUBLE_VALUE, BOOLEAN_VALUE, STRING_VALUE = range(10, 16)


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, value):
    if value is None:
        return b""
    if isinstance(value, str | bytes):
        raw = value.encode() if isinstance(value, str) else value
        return varint(number << 3 | 2) + varint(len(raw)) + raw
    if number == FLOAT_VALUE:
        return varint(number << 3 | 5) + struct.pack("<f", value)
    if number == DOUBLE_VALUE:
        return varint(number << 3 | 1) + struct.pack("<d", value)
    return varint(number << 3) + varint(int(value))


def fields(raw):
    """The last value of each field: an integer, or bytes."""
    found, rest = {}, iter(raw)

    def number(first):
        return first if first < 128 else first & 127 | number(next(rest)) << 7

    for byte in rest:
        key = number(byte)
        size = {1: 8, 5: 4}.get(key & 7) or number(next(rest))
        found[key >> 3] = bytes(next(rest) for _ in range(size)) if key & 7 else size
    return found


def metric(name=None, value=None, alias=None, kind=None, at=DOUBLE_VALUE, quality=None, null=None, old=None):
    code = field(1, "Quality") + field(2, field(1, INT32) + field(3, quality))
    properties = None if quality is None else code
    parts = {1: name, 2: alias, 3: 1767600000250, 4: kind, 5: old, 7: null, 9: properties, at: value}
    return b"".join(field(*each) for each in parts.items())


def instance(name, *members, alias=None, kind=TEMPLATE, definition=False):
    body = b"".join(field(2, each) for each in members) + field(4, "Pid") + field(5, definition)
    return metric(name, body, alias, kind, at=18)


def payload(sequence, *metrics):
    return field(1, 1767600000250) + b"".join(field(2, each) for each in metrics) + field(3, sequence)


def bd_seq(number):
    return metric("bdSeq", number, kind=INT64, at=LONG_VALUE)
