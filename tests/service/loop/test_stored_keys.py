"""The keys of a checkpoint are a file format, whatever the attributes behind them are called."""

import service.loop.loop  # noqa: F401  (defines every stateful class)
from service.loop.stateful import Stateful

# Add a new key here. One that a release has stored is never removed or renamed.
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
        "rival metronome sampled_at late_samples in_gap cascaded deadline overloaded"
    ),
    "Changeover": "side rested",
    "OwnPid": (
        "pid pid_in_charge driving after_gap y evidence usual_error "
        "samples failures excitation stable refuted mean_command trial"
    ),
    "Tolerance": "command y acting offset",
    "Excitation": "error_sum rounds age size largest rested lagging trail steady tries",
    "Pid": "integral added last slope command has_paused",
    "Shadow": "command moves answers inputs sums summed",
    "Trial": "usual record samples setpoint credit",
    "SplitRange": "side y started unlearned tested hunting",
    "Hunting": "since_turn setpoint peak earlier_peak",
}


def descendants(base):
    return [each for child in base.__subclasses__() for each in (child, *descendants(child))]


def test_the_stored_keys_are_those_listed():
    ours = [each for each in descendants(Stateful) if each.STATE and each.__module__.startswith("service.")]
    assert {each.__name__: set(each.STATE) for each in ours} == {
        name: set(keys.split()) for name, keys in STORED.items()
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
