"""Coverage-guided fuzzing of the parsers. Needs `pip install atheris`.

    python -m benchmarks.fuzz payloads -max_total_time=600

The targets are `payloads`, `pattern`, `sparkplug` and `config`.
Further arguments go to libFuzzer. An input that fails is saved in the working directory.
"""

import math
import sys
import tempfile
import zlib
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["service", "jmespath", "tomllib"]):
    from service.config.load import load_settings, parse_settings
    from service.config.loop import LoopSettings
    from service.config.pattern import Pattern
    from service.config.sparkplug import Address
    from service.errors import InputError
    from service.loop.inputs import BadPayload, Input, Readback, Reading
    from service.loop.operator_settings import OperatorSettings
    from service.mqtt.command_format import CommandFormat
    from service.mqtt.leases import Leases
    from service.mqtt.loop_subscriptions import loop_subscriptions
    from service.mqtt.payloads import Payload
    from service.mqtt.sparkplug.host import Host
    from service.mqtt.sparkplug.signals import MetricCommand, payload_for

from tests.support import sparkplug as wire

EXAMPLES = Path(__file__).parents[1] / "examples"
DEVICES = load_settings(EXAMPLES / "devices.toml", {}).loops
COLUMN: LoopSettings = load_settings(EXAMPLES / "column.toml", {}).loops["column"]
SUBSCRIPTIONS = [subscription for loop in DEVICES.values() for subscription in loop_subscriptions(loop)]
SPARKPLUG = list(load_settings(EXAMPLES / "sparkplug.toml", {}).loops.values())
NODE, OVEN = Address("Bakery", "Gateway"), Address("Bakery", "Gateway", "Oven")
TOPICS = [each.topic(verb) for each in (NODE, OVEN) for verb in ("BIRTH", "DATA", "DEATH", "CMD")]
# Between the parts of one input.
BREAK = b"\xfe\xfe"

PAYLOAD_SEEDS = (
    "61.5",
    "20.6 °C",
    "3.2 m³/h",
    '{"temperature":17.1,"B":{"T":-nan}}',
    "online",
    "[96, 2]",
    '{"state":"ON","temperature":"21.5"}',
    '{"Time":"2026-01-05T08:00:00","DS18B20":{"Temperature":61.5}}',
    '{"params":{"ts":1767600000.25,"switch:0":{"apower":740.2}}}',
    '{"values":[{"id":"Line1.Oven.T","v":181,"q":true,"t":1767600000250}]}',
    '[{"id":"Line1.Oven.Heat","v":40}]',
    '{"vals":[{"id":"207","val":4.1,"qc":3,"ts":"2026-01-05T08:00:00.250Z"}]}',
    '[{"Payload":{"ns=2;s=Line1/Tank.Level":{"Value":5,"SourceTimestamp":"2026-01-05T08:00:00.2500000+01:00"}}}]',
    '{"instance":"a","run":"b","rank":1,"loops":["oven"]}',
)
PATTERN_SEEDS = [
    BREAK.join(each.encode() for each in pair)
    for pair in (
        (r"T=(\S+)", "H=45 T=20.6°C\r\n"),
        (r"^(?:a|aa)*(-?\d+\.?\d*)$", "aaaa-1.5"),
        ("(?i)é(.{1,9})", "É7"),
    )
]
CONNECTIONS = """
http.listen = "[::1]:9464"
state = { directory = "state", interval = "1min" }
[mqtt]
url = "wss://localhost:443/mqtt"
version = 5
username = "plc"
password = "secret"
tls = { ca_file = "ca.pem" }
[loops.a]
sample_time = "100ms"
measurement = { topic = "y", range = [0, 1], soft = { high = 0.9 } }
command = { topic = "u", range = [0, 1], scale = 0.1, decimals = 2 }
estimator = { kind = "audix", order = 3 }
controller = { kind = "pip" }
tuning = { speed = 0.5 }
"""


def check(event: Input | None) -> None:
    """A finite value, a short printable refusal, or nothing."""
    if isinstance(event, Reading | Readback):
        assert math.isfinite(event.value)
    if isinstance(event, Reading) and event.stamp is not None:
        assert math.isfinite(event.stamp)
    if isinstance(event, BadPayload):
        assert event.reason.isprintable()
        assert len(event.reason) < 1000


def payloads(raw: bytes) -> None:
    payload = Payload(raw)
    for subscription in SUBSCRIPTIONS:
        check(subscription.read(payload))
    Leases("fuzz", 0, 1).hear(0, raw)
    orders = OperatorSettings(COLUMN)
    for request in (orders.set_setpoint, orders.set_mode, orders.set_output):
        try:
            request(payload.text)
        except ValueError:
            continue
    assert 80 <= orders.setpoint[0] <= 100


def pattern(raw: bytes) -> None:
    """Any pattern is refused, or can be applied to any payload."""
    expression, _, text = raw.partition(BREAK)
    keys = {"pattern": expression.decode(errors="replace")}
    try:
        Pattern(keys["pattern"])
    except ValueError:
        return
    loop = DEVICES["esphome"]
    loop = loop.model_copy(update={"measurement": (loop.measurement[0].model_copy(update=keys),)})
    for subscription in loop_subscriptions(loop):
        check(subscription.read(Payload(text)))


def sparkplug(raw: bytes) -> None:
    """Any run of messages, each after a byte that picks its topic, can be read and answered."""
    subscriptions = [subscription for loop in SPARKPLUG for subscription in loop_subscriptions(loop)]
    commands = [MetricCommand(each) for loop in SPARKPLUG for each in loop.command]
    host = Host()
    host.follow(0.0, (NODE, OVEN))
    for now, part in enumerate(filter(None, raw.split(BREAK))):
        news = host.hear(now, TOPICS[part[0] % len(TOPICS)], part[1:], False)
        for each in news + host.sessions[NODE].overdue(now):
            for subscription in subscriptions:
                if subscription.sparkplug == each.device.address and (
                    payload := payload_for(subscription, each)
                ):
                    check(subscription.read(payload))
        for command in commands:
            assert (command.obstacle(host.device(command.address)) or "").isprintable()


def sparkplug_seeds() -> list[bytes]:
    metric, payload = wire.metric, wire.payload
    door = metric("Door open", True, 3, wire.BOOLEAN, wire.BOOLEAN_VALUE)
    zone = wire.instance(
        "Zone 1", metric("Temperature", "20 °C", None, wire.STRING, wire.STRING_VALUE), alias=9
    )
    births = (
        payload(1, metric("Zone 1/Temperature", 20, 1, wire.FLOAT, wire.FLOAT_VALUE), door),
        payload(1, zone, metric("Zone 1/Heater", 5, 2, wire.INT16, wire.INT_VALUE, quality=192)),
        wire.field(4, "SPBV1.0_COMPRESSED") + wire.field(5, zlib.compress(payload(1, door))),
    )
    rest = (
        b"\5" + payload(2, metric(value=21, alias=1), metric(alias=3, null=True), metric(alias=2, old=True)),
        b"\7" + payload(None, metric("Zone 1/Heater", 40)),
        b"\2" + payload(None, wire.bd_seq(7)),
    )
    return [BREAK.join((b"\0" + payload(0, wire.bd_seq(7)), b"\4" + each, *rest)) for each in births]


def config(raw: bytes) -> None:
    """Any bytes give an InputError, or settings from which topics can be read and written."""
    try:
        settings = parse_settings(raw, Path("fuzz.toml"), {})
    except InputError:
        return
    assert settings.mqtt.host
    assert settings.mqtt.port
    for loop in settings.loops.values():
        for subscription in loop_subscriptions(loop):
            subscription.read(Payload(b'{"a":[1,{"b":"c"}]}'))
        for command in loop.command:
            for end in command.range:
                CommandFormat(command).write(end)


def main() -> None:
    tables = (EXAMPLES / "devices.toml").read_text().split("\n\n#")[1:]
    files = [path.read_text() for path in EXAMPLES.glob("*.toml") if path.stem != "devices"]
    target, seeds = {
        "payloads": (payloads, PAYLOAD_SEEDS),
        "pattern": (pattern, PATTERN_SEEDS),
        "sparkplug": (sparkplug, sparkplug_seeds()),
        "config": (config, [CONNECTIONS, *files, *(f"#{each}" for each in tables)]),
    }[sys.argv[1]]
    corpus = Path(tempfile.mkdtemp(prefix="selftune-fuzz-"))
    for index, seed in enumerate(seeds):
        (corpus / str(index)).write_bytes(seed if isinstance(seed, bytes) else seed.encode())
    atheris.Setup([sys.argv[0], str(corpus), *sys.argv[2:]], target)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
