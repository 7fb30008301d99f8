"""What the tuner is doing, in a word and in a sentence."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from service.loop.tuner.tuner import SelfTuner


def _learning(tuner: "SelfTuner") -> str:
    if tuner.blind and not tuner.in_control:
        return "not learning, because the applied command is not known"
    if tuner.inhibited:
        return "not learning, because learning is inhibited"
    if tuner.frozen and tuner.supervisor.pilot:
        return "not learning, because the model is frozen"
    if tuner.history.blind:
        return "not learning until the gap in the data has passed"
    if tuner.learner.belief or tuner.learner.candidate:
        return tuner.learner.activity
    if tuner.learner.refit:
        return "fitting a first model"
    return "collecting data for a first model, which needs the command to move"


def status(tuner: "SelfTuner") -> tuple[str, str]:
    supervisor, learning = tuner.supervisor, _learning(tuner)
    if not tuner.in_control:
        return "learning", f"Watching the plant; {learning}."
    if supervisor.pilot is None:
        if supervisor.refusal:
            return "holding", f"Holding the command until a retune, because {supervisor.refusal}."
        if tuner.inhibited or tuner.commissioning is None:
            return "commissioning", f"Holding the command; {learning}."
        return "commissioning", tuner.commissioning.reason
    phase, doing = "controlling", "Controlling"
    if retune := tuner.retuning:
        doing = "waiting to reach the setpoint" if retune.waiting else "stepping the setpoint a little"
        return "commissioning", f"Learning the plant afresh under the present law; {doing}."
    if tuner.saturated:
        doing = "At a command limit, so the setpoint is out of reach or the actuator has failed"
    elif supervisor.caution:
        phase, doing = "fallback", "Controlling cautiously after an oscillation"
    elif tuner.probe:
        phase, doing = "probing", "Nudging the setpoint to test a suspected change"
    elif supervisor.on_trial:
        phase, doing = "trial", "Controlling with a new model on trial"
    elif supervisor.substitute:
        doing = f"Controlling with the default law, because {supervisor.substitute}"
    return phase, f"{doing}; {learning}."
