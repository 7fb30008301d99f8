"""A program or configuration written against a release keeps working."""

import json
from dataclasses import make_dataclass
from pathlib import Path

import pytest
from pydantic import Field, create_model

from service.cli.app import app
from service.config.load import load_settings
from tests.released import surface

RELEASE = Path(__file__).with_name("8c15bcc")


def released(part):
    return json.loads((RELEASE / "surface" / f"{part}.json").read_text("utf-8"))


def test_python_names_and_signatures():
    assert surface.breaks(released("python"), surface.python_names()) == []


def test_commands_and_flags():
    assert surface.breaks(released("commands"), surface.commands(app)) == []


def test_configuration_keys_and_defaults():
    assert surface.breaks(released("keys"), surface.keys()) == []


@pytest.mark.parametrize("path", sorted(RELEASE.glob("examples/*.toml")), ids=lambda path: path.stem)
def test_the_examples_load(path):
    assert load_settings(path, {}).loops


def test_topics_requests_routes_metrics_states_and_entities(tmp_path, broker):
    assert surface.breaks(released("service"), surface.at_work(tmp_path, broker)) == []


def test_event_kinds_and_phases():
    words = [word for each in released("words").values() for word in each]
    assert surface.can_be_said([*words, "never_said"]) == words


@pytest.mark.parametrize(
    ("later", "complaint"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, None),
        (lambda a=0, b=1: 0, None),
        (lambda a: 0, "no longer: takes b by name"),
        (lambda x, b=1: 0, "no longer: takes a by name"),
        (lambda a, c=2, b=1: 0, "no longer: takes b in place 2"),
        (lambda a, *, b=1: 0, "no longer: takes b in place 2"),
        (lambda a, b=2: 0, "no longer: b = 1"),
        (lambda a, b=1, *, c: 0, "now requires c"),
    ],
)
def test_a_signature_may_only_grow(later, complaint):
    found = surface.breaks(surface.describe("f", lambda a, b=1: 0), surface.describe("f", later))
    assert f"f {complaint}" in found if complaint else not found


def test_a_lost_field_is_a_break():
    before, after = (surface.describe("C", make_dataclass("C", fields)) for fields in ("ab", "a"))
    assert "C.b is gone" in surface.breaks(before, after)


@pytest.mark.parametrize(
    ("later", "complaint"),
    [
        ({"speed": Field(1, le=9), "more": 0}, None),
        ({"speed": Field(1, le=4)}, "now requires speed le 4"),
        ({"speed": Field(2, le=5)}, "no longer: speed = 1"),
        ({"pace": Field(1, le=5)}, "no longer: takes speed"),
        ({"speed": Field(1, le=5), "more": ...}, "now requires more"),
    ],
)
def test_a_table_may_only_grow(later, complaint):
    before, after = (
        surface.keys(create_model("T", **{key: (int, field) for key, field in fields.items()}), "t")
        for fields in ({"speed": Field(1, le=5)}, later)
    )
    found = surface.breaks(before, after)
    assert f"t {complaint}" in found if complaint else not found
