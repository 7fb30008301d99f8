"""The page that `identify --report` writes."""

import math

import numpy as np

from controllers import DesignError
from estimators import ModelMatrix
from service.offline.charts import styled
from service.offline.identify import plots
from service.offline.identify.proposal import Preview, Proposer
from service.offline.identify.result import Identification, Residuals
from service.offline.identify.summary import channel_facts, output_facts, overview, span
from service.offline.logs import Log
from service.offline.page import Block, Bullets, Facts, Paragraph, Section, render
from service.offline.words import figure, plain

# Of some 25 correlations of pure noise, more than this many seldom leave a 99% band.
_STRAYS = 2


def report(found: Identification, files: list[str]) -> str:
    log = found.log
    sections = (
        [Section("Warnings", [Bullets(log.remarks.warnings, alarming=True)])] if log.remarks.warnings else []
    )
    with styled():
        if model := found.model:
            sections += [*_model_sections(found), _controller_section(log, model)]
        else:
            sections.append(Section("Data", [plots.data(found)]))
    sections.append(Section("How the log was read", [Bullets(log.remarks.notes)]))
    inputs, outputs = (", ".join(label.name for label in labels) for labels in (log.inputs, log.outputs))
    return render(
        f"From {inputs} to {outputs}", f"{', '.join(map(plain, files))}: {overview(found)}", sections
    )


def _model_sections(found: Identification) -> list[Section]:
    log = found.log
    pairs = list(zip(log.outputs, found.outputs, strict=True))
    tables = [
        Facts(f"{source.name} → {target.name}", channel_facts(log, source, target, channel))
        for target, output in pairs
        for source, channel in zip(log.inputs, output.channels, strict=True)
    ]
    tables += [Facts(f"Simulation of {target.name}", output_facts(found, output)) for target, output in pairs]
    verdicts = [f"{target.name}: {_verdict(output.residuals)}" for target, output in pairs]
    sections = [
        Section("Model", tables),
        Section(
            "Data and simulation",
            [Paragraph("The simulation sees only the inputs, never the measured output."), plots.data(found)],
        ),
        Section(
            "Step response", [Paragraph("To a step of 1, with a 95% band."), plots.step_responses(found)]
        ),
        Section("Frequency response", [plots.frequency_responses(found)]),
        Section("Residual tests", [Bullets(verdicts), plots.residual_tests(found)]),
        Section(
            "Loss against order",
            [
                Paragraph("Beyond the order at which this levels off, a model fits noise."),
                plots.loss_against_order(found),
            ],
        ),
    ]
    if found.outputs[0].drift:
        words = "The model refitted to each stretch, with 95% intervals. The dashed line is the whole model."
        sections.append(Section("Drift", [Paragraph(words), plots.drift(found)]))
    return sections


def _verdict(tests: Residuals) -> str:
    white = np.sum(np.abs(tests.autocorrelation) > tests.bound) <= _STRAYS
    unrelated = np.all(np.sum(np.abs(tests.input_correlation) > tests.bound, axis=1) <= _STRAYS)
    noise = (
        "the residuals look like white noise" if white else "the residuals are not white, so each ± is rough"
    )
    inputs = (
        "show no trace of the inputs" if unrelated else "still follow an input, so the model misses something"
    )
    return f"{noise}; they {inputs}."


def _controller_section(log: Log, model: ModelMatrix) -> Section:
    if objections := log.remarks.objections:
        verdict = Paragraph("None is proposed, because this model is not fit for control:")
        return Section("No controller", [verdict, Bullets(objections, alarming=True)])
    proposer = Proposer(log, model)
    designs = [("No loop can be designed", proposer.loop)]
    designs += [("No PID can be tuned", proposer.pid)] if len(log.outputs) == 1 else []
    trials: list[Preview] = []
    blocks: list[Block] = []
    for refusal, design in designs:
        try:
            trials.append(design())
        except DesignError as error:
            blocks.append(Bullets([f"{refusal} for this model: {error}"], alarming=True))
    if trials:
        words = "On the model, without noise: a step of each setpoint, then a load on the first command."
        if log.remarks.warnings:
            words += " It is only as good as the model, so read the warnings above first."
        blocks += [
            Paragraph(words),
            plots.closed_loop(log, trials),
            *(_trial_facts(log, each) for each in trials),
        ]
    return Section("Proposed controller", blocks)


def _trial_facts(log: Log, trial: Preview) -> Facts:
    margins = trial.margins
    rows = {
        "Gain margin": f"{figure(margins.gain)} times" if math.isfinite(margins.gain) else "unlimited",
        "Phase margin": f"{margins.phase:.0f}°" if math.isfinite(margins.phase) else "unlimited",
    }
    if math.isfinite(margins.delay):
        rows["Delay margin"] = span(log, margins.delay)
    rows["Sensitivity peak"] = f"{margins.peak:.2f}"
    if not (gains := trial.gains):
        return Facts("selftune's default design (NMSS, LQ)", rows)
    seconds = "s" if log.timed else f"{log.time_unit}s"
    units = f"{log.inputs[0].unit or 'input units'} per {log.outputs[0].unit or 'output unit'}"
    settings = {
        "Kp": f"{figure(gains.kp)} {units}",
        "Ti, Td": f"{figure(gains.ti)} {seconds}, {figure(gains.td)} {seconds}",
        "Form": f"standard (ISA); setpoint weight {gains.setpoint_weight:.2g}; "
        f"derivative on the measurement, filtered by Td/{gains.derivative_filter:g}",
    }
    return Facts("PID tuned from the model", rows | settings)
