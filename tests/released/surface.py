"""What programs and configurations can rely on, as facts about each public thing.

A later release must keep every fact. One that starts with `requires` is a demand on the user, so there it
may only drop or loosen them.
"""

import builtins
import dataclasses
import dis
import inspect
import json
import re
from contextlib import closing
from enum import Enum, EnumType
from pathlib import Path
from typing import Literal, get_args, get_origin

import typer
from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel
from pydantic.fields import FieldInfo

import controllers
import estimators
import service
from service.config.settings import Settings
from service.web.metrics import COEFFICIENTS, LOOP_METRICS, PREFIX
from tests.support.rig import Peer, Service
from tests.support.waiting import wait_until
from tests.support.watched import TOKEN, known_column, known_oven, post

PROTOCOLS = ("__call__", "__getitem__", "__iter__", "__len__")
# For each kind of bound on a key, the direction in which it may move.
LOOSER = {"ge": -1, "gt": -1, "min_length": -1, "le": 1, "lt": 1, "max_length": 1}


def breaks(released, present):
    """Each way in which `present` lets down something written against `released`."""
    found = []
    for thing, facts in released.items():
        if thing not in present:
            found.append(f"{thing} is gone")
            continue
        lost = [fact for fact in facts if fact not in present[thing] and not fact.startswith("requires ")]
        demands = [fact for fact in present[thing] if fact.startswith("requires ")]
        found += [f"{thing} no longer: {fact}" for fact in lost]
        found += [f"{thing} now {new}" for new in demands if not any(_implies(old, new) for old in facts)]
    return found


def _implies(old, new):
    *what, bound = new.split()
    if what[-1] in LOOSER and old.split()[:-1] == what:
        return LOOSER[what[-1]] * (float(bound) - float(old.split()[-1])) >= 0
    return old == new


# Python.


def python_names():
    surface = {}
    for package in (estimators, controllers):
        surface[package.__name__] = [f"exports {name}" for name in package.__all__]
        for name in package.__all__:
            surface |= describe(f"{package.__name__}.{name}", getattr(package, name))
    return surface


def describe(path, thing):
    thing = getattr(thing, "py_func", thing)
    if inspect.ismodule(thing):
        surface = {}
        for name, member in vars(thing).items():
            ours = getattr(member, "__module__", "").startswith(thing.__name__)
            if ours and not name.startswith("_"):
                surface |= describe(f"{path}.{name}", member)
        return surface
    if not inspect.isclass(thing):
        return {path: _signature(thing)}
    public = {*dir(builtins), *estimators.__all__, *controllers.__all__}
    facts = [f"is a {base.__name__}" for base in thing.__mro__[1:-1] if base.__name__ in public]
    facts += [f"unpacks as {', '.join(thing._fields)}"] if hasattr(thing, "_fields") else []
    surface = {path: facts + ([] if issubclass(thing, Exception) else _signature(thing))}
    for name in sorted(_members(thing)):
        if name in PROTOCOLS or not name.startswith("_"):
            member = getattr(thing, name, None)
            if inspect.isfunction(member) or inspect.ismethod(member):
                surface[f"{path}.{name}()"] = _signature(member)
            else:
                settable = isinstance(member, property) and member.fset
                surface[f"{path}.{name}"] = ["can be set"] if settable else []
    return surface


def _members(cls):
    """Also the fields, and the attributes that a constructor sets."""
    names = set()
    for base in cls.__mro__:
        if base.__module__ not in ("builtins", "abc", "typing"):
            names |= vars(base).keys() | inspect.get_annotations(base).keys()
            if inspect.isfunction(constructor := vars(base).get("__init__")):
                steps = dis.get_instructions(constructor)
                names |= {step.argval for step in steps if step.opname == "STORE_ATTR"}
    return names


def _signature(function):
    facts = []
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for place, each in enumerate(parameters, 1):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            facts.append(f"takes {each.kind.description} arguments")
            continue
        facts += [f"takes {each.name} in place {place}"] if each.kind != each.KEYWORD_ONLY else []
        facts += [f"takes {each.name} by name"] if each.kind != each.POSITIONAL_ONLY else []
        facts += (
            [f"requires {each.name}"] if each.default is each.empty else _default(each.name, each.default)
        )
    return facts


def _default(name, value):
    """An object is told field by field, so that it may gain one."""
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        fields = getattr(value, "_fields", None) or [each.name for each in dataclasses.fields(value)]
        inner = [fact for field in fields for fact in _default(f"{name}.{field}", getattr(value, field))]
        return [f"{name} is a {type(value).__name__}", *inner]
    if isinstance(value, BaseModel) or repr(value) in ("{}", "<factory>"):
        return [f"{name} is optional"]
    value = value.value if isinstance(value, Enum) else str(value) if isinstance(value, Path) else value
    return [f"{name} = {re.sub(r' at 0x[0-9a-f]+', '', repr(value))}"]


# The command line.


def commands(app):
    root = typer.main.get_command(app)
    named = {"selftune": root} | {f"selftune {name}": each for name, each in root.commands.items()}
    return {name: _flags(command) for name, command in named.items()}


def _flags(command):
    facts, arguments = [], [each for each in command.params if each.param_type_name == "argument"]
    annotations = inspect.get_annotations(inspect.unwrap(command.callback))
    for each in command.params:
        kinds = [part for part in _parts(annotations[each.name]) if isinstance(part, EnumType)]
        names = [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts
        for name in (*names, *each.secondary_opts):
            facts.append(
                f"{name} is a switch" if getattr(each, "is_flag", False) else f"{name} takes a value"
            )
            facts += [f"{name} repeats"] if each.multiple or each.nargs < 0 else []
            facts += [f"{name} takes {choice.value}" for kind in kinds for choice in kind]
            facts += [f"requires {name}"] if each.required else _default(name, each.default)
    return facts


# The configuration.


def keys(table=Settings, path="configuration"):
    surface = {path: []}
    for name, field in table.model_fields.items():
        name, facts = field.alias or name, surface[path]
        facts.append(f"takes {name}")
        if field.is_required():
            facts.append(f"requires {name}")
        else:
            facts += _default(name, field.get_default(call_default_factory=True))
        for part in (*field.metadata, *_parts(field.annotation)):
            if get_origin(part) is Literal:
                facts += [f"{name} takes {choice!r}" for choice in get_args(part)]
            elif inspect.isclass(part) and get_origin(part) is None and issubclass(part, BaseModel):
                kinds = get_args(part.model_fields["kind"].annotation) if "kind" in part.model_fields else ()
                for suffix in [f"[{kind}]" for kind in kinds] or [""]:
                    surface |= keys(part, f"{path}.{name}{suffix}".removeprefix("configuration."))
            else:
                bounds = {kind: getattr(part, kind, None) for kind in LOOSER}
                facts += [f"requires {name} {kind} {at}" for kind, at in bounds.items() if at is not None]
    return surface


def _parts(annotation):
    yield annotation
    if isinstance(annotation, FieldInfo):
        yield from annotation.metadata
    elif get_origin(annotation) is not Literal:
        for argument in get_args(annotation):
            yield from _parts(argument)


# What the running service shows.

REQUESTS = {"setpoint": "175", "freeze": "off", "mode": "manual", "output": "40", "retune": "now"}
REQUESTS["rollback"] = "now"
ROUTES = ("/", "/healthz", "/readyz", "/metrics", "/api/loops", "/api/loops/oven", "/api/loops/none")


def at_work(folder, broker):
    """Runs two loops, makes each request, and lets a second instance take one over."""
    loops = {
        "oven": known_oven(folder, setpoint_ramp=1, controller={"kind": "pid"}),
        "column": known_column(folder),
        "room": known_oven(folder, "room", disturbance={"topic": "plant/outside", "range": [0, 1]}),
    }
    del loops["room"]["model"]
    tables = {"http": {"token": TOKEN, "coefficient_metrics": True}, "state": {"broker": True}}
    with (
        closing(Peer(broker.port, ("plant/+/command", "selftune/#", "homeassistant/#"))) as peer,
        Service(folder, broker, loops, home_assistant={"discovery": True}, **tables) as first,
    ):
        for _ in range(20):
            peer.exchange(170)
            peer.publish("plant/top/measurement", "60")
            peer.publish("plant/bottom/measurement", "40")
            peer.command("steam")
        surface = {"routes": [f"GET {path} gives {first.get(path)[0]}" for path in ROUTES]}
        surface |= _metrics(first.get("/metrics")[1])
        surface |= {f"state of {name}": _shape(first.state(name)) for name in loops}
        surface["requests"] = []
        for name, payload in REQUESTS.items():
            peer.request("oven", name, payload)
            event = wait_until(lambda: _answer(peer))
            surface["requests"].append(f"set/{name} {payload} gives {event['kind']}")
        for name, payload, token in [*((*each, TOKEN) for each in REQUESTS.items()), ("mode", "auto", None)]:
            status, answer = post(first, name, payload, token, "column" if name == "rollback" else "oven")
            said = f"POST set/{name} {'with' if token else 'without'} the token gives {status}"
            surface["routes"] += [f"{said} and {key}" for key in answer]
        surface["event"] = _shape(event)
        wanted = {f"selftune/{each}" for each in ("checkpoints/oven", "loops/oven/state", "loops/room/state")}
        wait_until(lambda: wanted <= peer.last.keys() and len(_devices(peer)) == len(loops))
        surface |= _devices(peer) | {
            "state topic": _shape(json.loads(peer.last["selftune/loops/room/state"]))
        }
        surface["claim"] = _shape(json.loads(peer.next("selftune/instances/test/claim").payload))
        surface["status"] = [peer.last["selftune/instances/test/status"].decode()]
        with closing(Peer(broker.port, ("selftune/#", "homeassistant/#"))) as late:
            wait_until(lambda: wanted <= late.last.keys() and len(_devices(late)) == len(loops))
            late.sync()
            kept = [topic for topic in list(late.last) if late.next(topic).retain]
        with Service(
            folder / "second", broker, {"oven": loops["oven"]}, mqtt={"instance": "second"}, **tables
        ):
            peer.next("selftune/handovers/oven")
        topics = [*list(peer.last), *(f"{topic} is retained" for topic in kept)]
    # Whether the others have spoken yet depends on timing.
    return surface | {"topics": [each for each in topics if not re.search(r"/(room|column|second)\b", each)]}


def _answer(peer):
    event = json.loads(peer.next("selftune/loops/oven/events").payload)
    return event["kind"].startswith("request_") and event


def _shape(value, path=""):
    """The keys of a document, with the JSON type of each that has a value."""
    if isinstance(value, dict):
        return [fact for key, each in value.items() for fact in _shape(each, f"{path}.{key}".lstrip("."))]
    if isinstance(value, list):
        return [f"{path} is a list", *(fact for each in value[:1] for fact in _shape(each, f"{path}[]"))]
    kind = {bool: "a flag", int: "a number", float: "a number", str: "text"}.get(type(value))
    return [f"has {path}", *([f"{path} is {kind}"] if kind else [])]


def _metrics(text):
    surface = {name: [f"is a {kind}"] for name, kind in re.findall(r"# TYPE (selftune_\w+) (\w+)", text)}
    for family in text_string_to_metric_families(text):
        for name, labels, *_ in family.samples:
            if name.startswith(PREFIX):
                facts = surface.setdefault(name, [])
                facts += [f"has the label {label}" for label in labels]
                facts += [f"has {key}={labels[key]}" for key in ("le", "mode", "cause") if key in labels]
                facts += [f"has kind={labels['kind']}"] if "kind" in labels else []
    # Some have no series until a loop has run for long.
    for metric in (*LOOP_METRICS, COEFFICIENTS):
        surface[PREFIX + metric.name] += [f"has the label {label}" for label in ("loop", *metric.labels)]
    return surface


def _devices(peer):
    surface = {}
    for topic in [topic for topic in list(peer.last) if topic.startswith("homeassistant/")]:
        device = json.loads(peer.last[topic])
        surface[topic] = [f"is the device {each}" for each in device["device"]["identifiers"]] + [
            f"{key} has the {field} {entity[field]}"
            for key, entity in device["components"].items()
            # Home Assistant makes an entity id from the platform and the name.
            for field in ("unique_id", "platform", "name", "command_topic")
            if field in entity
        ]
    return surface


def can_be_said(words):
    """Those of the event kinds or phases that the service's source spells out, perhaps as f"{role}_lost"."""
    source = "".join(path.read_text("utf-8") for path in Path(service.__file__).parent.rglob("*.py"))
    return [word for word in words if f'"{word}"' in source or f'}}_{word.partition("_")[2]}"' in source]
