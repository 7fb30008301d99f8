"""The packets that go round the library, against the library's own coding of them."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mqttium.api import Properties
from mqttium.packets._publish import encode_publish_item_v5, encode_publish_item_v311

from service.mqtt.publish_packets import LONGEST_BODY, Splitter, packet, preamble

SUBACK, PINGRESP = b"\x90\x03\x00\x01\x00", b"\xd0\x00"
MESSAGES = st.tuples(
    st.sampled_from(["a", "plant/ofen/wärme", "x" * 300]),
    st.sampled_from([0, 5, 120, 125, 200, LONGEST_BODY]).map(lambda size: b"0" * size),
    st.booleans(),
)


def encoded(v5, topic, payload, retain, qos=0, **properties):
    encode = encode_publish_item_v5 if v5 else encode_publish_item_v311
    extra = Properties(properties) if v5 and properties else None
    item = encode(topic, payload, qos=qos, retain=retain, dup=False, mid=qos or None, properties=extra)
    return b"".join(item) if isinstance(item, tuple) else item


def split(stream, v5, step):
    """Messages, and the bytes given back between them, in order."""
    seen = []
    splitter = Splitter(lambda *message: seen.append(message), v5)
    for at in range(0, len(stream), step):
        splitter.feed(stream[at : at + step])
        while other := splitter.advance():
            seen.append(seen.pop() + other if seen and isinstance(seen[-1], bytes) else other)
    return seen


@given(MESSAGES, st.booleans(), st.sampled_from([None, 20]))
@settings(max_examples=50, derandomize=True)
def test_a_packet_is_written_as_the_library_writes_it(message, v5, expiry):
    topic, payload, retain = message
    expected = encoded(v5, *message, **({"message_expiry_interval": expiry} if expiry else {}))
    assert packet(preamble(topic, expiry, v5) + payload, retain) == expected


@given(
    st.lists(MESSAGES | st.sampled_from([SUBACK, PINGRESP]), max_size=6),
    st.booleans(),
    st.sampled_from([1, 3, 100, 1 << 20]),
)
@settings(max_examples=60, derandomize=True, deadline=None)
def test_a_stream_keeps_its_order_however_it_is_cut(items, v5, step):
    stream, expected = b"", []
    for item in items:
        raw = item if isinstance(item, bytes) else encoded(v5, *item, content_type="text")
        stream += raw
        if isinstance(item, tuple) and len(item[1]) < LONGEST_BODY:
            expected.append(item)
        else:
            expected.append(expected.pop() + raw if expected and isinstance(expected[-1], bytes) else raw)
    assert split(stream, v5, step) == expected


@pytest.mark.parametrize(
    ("raw", "v5"),
    [
        (encoded(False, "a", b"1", False, qos=1), False),
        (encoded(True, "a", b"1", False, content_type="long" * 40), True),
        (b"\x30\x04\x00\x01\xff1", False),  # not UTF-8
        (b"\x30\x04\x00\x09a1", False),  # a topic longer than the packet
        (b"\x30\x03\x00\x001", False),  # no topic
        (b"\x30\x03\x00\x01a", True),  # no length of properties
        (b"\x30\x05\x00\x01a\x091", True),  # properties longer than the packet
        (b"\x38\x04\x00\x01a1", False),  # a duplicate at QoS 0
        (b"\x30\x00", False),
    ],
)
def test_what_is_unusual_or_malformed_is_left_to_the_library(raw, v5):
    assert split(raw + encoded(v5, "b", b"2", True), v5, 2) == [raw, ("b", b"2", True)]


def test_a_length_that_never_ends_is_left_to_the_library():
    assert split(b"\x30" + 6 * b"\x80", False, 1) == [b"\x30" + 6 * b"\x80"]
