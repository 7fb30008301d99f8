"""The keys of a checkpoint are a file format, whatever the attributes behind them are called."""

import service.loop.loop  # noqa: F401  (defines every stateful class)
from service.loop.stateful import Stateful

# A class may gain keys, but never lose or rename one.
STORED = {
    "TimeProportioning": "on duty debt updated switched",
    "HeldSignal": "value changed since area",
    "Actuator": "command applied sent sent_at astray inner reported switching relay",
    "EventLog": "samples gaps missed_ticks dropped refused totals complained",
    "StampOrder": "newest transit refused_stamp refused_at refused_run",
    "Sensor": (
        "value heard fresh told retained online failing doubted unconfirmed excused lost tripped stamps"
    ),
    "Interlock": "fault no_effect lost tripped engaged",
    "OperatorSettings": "mode setpoint working output overriding first_readings",
    "DirectionGuard": "error side mark returning age mean inherited entry overruled",
    "RunawayGuard": "origin low high furthest age patience",
    "OutputGuard": "started smooth slow recent directions runaways",
    "NoEffectMonitor": "ease way best worst age stalled failing",
    "Protection": "guard monitors resting guarding guard_reason alarm",
    "SampleClock": "origin count",
    "SetpointStream": "value age interval slope agreeing",
    "Setpoints": "streams started steady",
    "Loop": (
        "orders interlock protection setpoints journal inhibited linked "
        "rival metronome sampled_at late_samples in_gap cascaded deadline"
    ),
}


def test_no_stored_key_is_lost_or_renamed():
    present = {each.__name__: set(each.STATE) for each in Stateful.__subclasses__()}
    assert {name: set(keys.split()) - present[name] for name, keys in STORED.items()} == {
        name: set() for name in STORED
    }


def test_an_attribute_is_stored_under_its_key_and_not_its_name():
    class Counter(Stateful):
        STATE = ("old", "same")
        ATTRIBUTES = (("old", "new"),)
        new = same = 0

    counter = Counter()
    counter.restore({"old": 3, "same": 4, "new": 5})
    assert (counter.new, counter.same) == (3, 4)
    assert counter.snapshot() == {"old": 3, "same": 4}
