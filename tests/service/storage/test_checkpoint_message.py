"""Checkpoints as MQTT payloads."""

import zlib
from pathlib import Path

import numpy as np
import pytest

from service.loop.checkpoint import restore_checkpoint, save_checkpoint
from service.loop.loop import Loop
from service.storage import checkpoint_message
from service.storage.checkpoint_file import CheckpointError, encode
from tests.support.bench import Bench, oven


def test_version_1_is_a_line_and_the_checkpoint_file_under_zlib():
    file = (Path(__file__).with_name("checkpoints") / "version-1.checkpoint").read_bytes()
    payload = b"selftune-parcel 1 42\n" + zlib.compress(file)
    assert checkpoint_message.sequence_number(payload) == 42
    assert encode(checkpoint_message.unpack(payload)).split(b" ", 2)[2] == file.split(b" ", 2)[2]


def test_one_that_is_too_large_keeps_its_model_and_orders():
    loop = Bench(oven()).loop
    loop.operator.setpoint = [181.0]
    checkpoint = save_checkpoint(loop)
    assert encode(checkpoint_message.unpack(checkpoint_message.pack(checkpoint))) == encode(checkpoint)
    checkpoint["tuner"]["state"]["ballast"] = np.random.default_rng(0).random(20_000)
    payload = checkpoint_message.pack(checkpoint)
    assert len(payload) <= checkpoint_message.MAX_BYTES
    moved = Loop("oven", loop.settings)
    assert restore_checkpoint(moved, checkpoint_message.unpack(payload))
    assert (moved.model.channels[0][0].gain, moved.operator.setpoint) == (pytest.approx(3), [181])


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda good: b"21.5", "not a checkpoint"),
        (lambda good: good.replace(b"parcel 1", b"parcel 2"), "later release"),
        (lambda good: good[: len(good) // 2], "checksum"),
        (lambda good: good[:20] + good[30:], "malformed"),
    ],
)
def test_a_spoiled_one_is_refused(spoil, complaint):
    with pytest.raises(CheckpointError, match=complaint):
        checkpoint_message.unpack(spoil(checkpoint_message.pack(save_checkpoint(Bench(oven()).loop))))
