"""From a Sparkplug B payload to plain values, and from a command to a payload."""

import zlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from service.mqtt.sparkplug.datatypes import BOOLEAN, TEMPLATE, Value, datatype, to_wire

# Decoding this many stalls the loops for about half a second.
MAX_METRICS = 50_000
# Templates within templates.
MAX_DEPTH = 8
GOOD_QUALITY = 192
COMPRESSED = b"SPBV1.0_COMPRESSED"
REBIRTH = "Node Control/Rebirth"


class Metric(NamedTuple):
    """As it was sent. Its name and its data type may be known only from a birth certificate."""

    name: str = ""
    alias: int | None = None
    datatype: int = 0
    field: str = ""
    """The protobuf field that holds the value; empty where there is none."""
    raw: Value = 0
    null: bool = False
    historical: bool = False
    quality: int = GOOD_QUALITY
    members: tuple["Metric", ...] = ()
    """Of a template's instance."""
    template: tuple[bytes, bytes] = (b"", b"")
    """The name and the version of that template."""


class Message(NamedTuple):
    sequence: int | None
    metrics: tuple[Metric, ...]


def decode(raw: bytes, limit: int) -> Message:
    """Failures are ValueErrors. `limit` is in bytes, and holds for what a compressed payload unpacks to."""
    payload = _parse(raw, limit)
    if payload.uuid == COMPRESSED:
        try:
            # 32 more bits of window let zlib tell DEFLATE from GZIP by itself.
            unpacker = zlib.decompressobj(zlib.MAX_WBITS + 32)
            unpacked = unpacker.decompress(payload.body, limit + 1)
            if len(unpacked) <= limit and not unpacker.eof:
                raise zlib.error
        except zlib.error:
            raise ValueError("the payload's compressed body is damaged") from None
        payload = _parse(unpacked, limit)
    sequence = payload.seq if payload.HasField("seq") else None
    return Message(sequence, _MetricReader().read(payload.metrics, MAX_DEPTH))


def _new_payload(**fields: int) -> Any:
    # The library is in an extra, and only a configuration that uses Sparkplug needs it.
    from service.mqtt.sparkplug.schema import payload_class

    return payload_class()(**fields)


def _parse(raw: bytes, limit: int) -> Any:
    from google.protobuf.message import DecodeError

    if len(raw) > limit:
        raise ValueError(f"the payload is larger than {limit >> 10} KiB")
    payload = _new_payload()
    try:
        payload.ParseFromString(raw)
    except DecodeError:
        raise ValueError("the payload is not Sparkplug B") from None
    # Protobuf passes over fields that it does not know, so much that is not Sparkplug parses.
    if not payload.ListFields():
        raise ValueError("the payload is not Sparkplug B" if raw else "the payload is empty")
    return payload


class _MetricReader:
    def __init__(self) -> None:
        self._count = 0

    def read(self, metrics: Sequence[Any], depth: int) -> tuple[Metric, ...]:
        self._count += len(metrics)
        if self._count > MAX_METRICS:
            raise ValueError(f"the payload has more than {MAX_METRICS} metrics")
        return tuple([self._metric(each, depth) for each in metrics])

    def _metric(self, metric: Any, depth: int) -> Metric:
        field = metric.WhichOneof("value") or ""
        raw: Any = getattr(metric, field) if field else 0
        members: tuple[Metric, ...] = ()
        template = b"", b""
        if field == "template_value":
            if depth and not raw.is_definition:
                members, template = self.read(raw.metrics, depth - 1), (raw.template_ref, raw.version)
            field, raw = "", 0
        return Metric(
            _text(metric.name),
            metric.alias if metric.HasField("alias") else None,
            metric.datatype,
            field,
            _text(raw) if field == "string_value" else raw,
            metric.is_null,
            metric.is_historical,
            _quality(metric.properties) if metric.HasField("properties") else GOOD_QUALITY,
            members,
            template,
        )


def _text(raw: bytes) -> str:
    return raw.decode(errors="replace")


def _quality(properties: Any) -> int:
    """A quality that holds no code is not a good one."""
    for index, key in enumerate(properties.keys):
        if key == b"Quality":
            if index >= len(properties.values):
                return 0
            return int(properties.values[index].int_value or properties.values[index].long_value)
    return GOOD_QUALITY


def encode_command(path: Iterable[Metric], value: Value, by_alias: bool, milliseconds: int) -> bytes:
    """`path` is the metric as it was born, after the instances of templates that it is a member of.

    The data type is sent too: the specification advises against it, but Eclipse Tahu needs it.
    """
    payload = parent = _new_payload(timestamp=milliseconds)
    for born in path:
        metric = parent.metrics.add(timestamp=milliseconds, datatype=born.datatype)
        if by_alias and born.alias is not None:
            metric.alias = born.alias
        else:
            metric.name = born.name.encode()
        kind = datatype(born.datatype)
        if born.datatype == TEMPLATE:
            parent = metric.template_value
            parent.is_definition, parent.template_ref = False, born.template[0]
            if born.template[1]:
                parent.version = born.template[1]
        else:
            # Edge nodes differ on where a UInt32 goes, and each reads it where it writes it.
            field = "long_value" if kind.bits and born.field == "long_value" else kind.field
            setattr(metric, field, to_wire(kind, field, value))
    return bytes(payload.SerializeToString())


def encode_rebirth_request(milliseconds: int) -> bytes:
    return encode_command([Metric(REBIRTH, datatype=BOOLEAN)], True, False, milliseconds)
