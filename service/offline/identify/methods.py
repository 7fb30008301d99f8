"""The library's estimators, run over a log. Each starts from what the default search found."""

from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

import estimators
from estimators import Estimator, Model, ModelMatrix
from estimators.batch.log_search import MAX_NA, FixedOrders
from estimators.batch.prediction_error import BoxJenkins, Branch, Problem
from estimators.forgetting import Exponential
from estimators.jit import Mask, Matrix, Vector
from service.config.estimators import EstimatorSettings, RlsSettings
from service.errors import InputError
from service.loop.estimator_table import BUILDERS, build_estimator

DEFAULT = "pem"
_EN_BLOC = "riv"
_RECURSIVE_RIV = "recursive_riv"  # what a loop calls riv
_CHOOSE_THEIR_DELAY = ("audix", "audi", "peterka_bank")


def names() -> list[str]:
    return list(dict.fromkeys([DEFAULT, _EN_BLOC, *BUILDERS, _RECURSIVE_RIV]))


def estimate(name: str, problem: Problem, known: Mask, found: BoxJenkins, fixed: FixedOrders) -> BoxJenkins:
    """The named method's model of `problem`, on its scale. `known` are the rows with real values."""
    try:
        if name == _EN_BLOC:
            models = _en_bloc(problem, known, found, fixed)
        else:
            models = _recursive("riv" if name == _RECURSIVE_RIV else name, problem, known, found, fixed)
    except ValidationError as error:
        problems = "; ".join(f"{issue['loc'][-1]}: {issue['msg']}" for issue in error.errors())
        raise InputError(f"--estimator {name}: {problems}") from None
    except ValueError as error:
        raise InputError(f"--estimator {name}: {error}") from None
    branches = (
        Branch(model.a, model.b, model.delay, old.lead_in)
        for model, old in zip(models, found.branches, strict=True)
    )
    return BoxJenkins(tuple(branches), 0.0, models[0].c, models[0].d)


def _row(model: Model | ModelMatrix) -> tuple[Model, ...]:
    return (model,) if isinstance(model, Model) else model.channels[0]


def _en_bloc(problem: Problem, known: Mask, found: BoxJenkins, fixed: FixedOrders) -> tuple[Model, ...]:
    # The method needs an unbroken record. The default model bridges the holes in the output.
    rows = np.arange(len(known))
    simulated = found.simulate(problem.u)
    y = simulated + np.interp(rows, rows[known], (problem.y - simulated)[known])
    best = estimators.riv(
        y,
        problem.u.T,
        na=[len(branch.denominator) - 1 for branch in found.branches],
        nb=[len(branch.b) for branch in found.branches],
        delay=[branch.delay for branch in found.branches],
        nc=len(found.c) - 1,
        nd=len(found.d) - 1,
    )
    return _row(best.model)


def _recursive(
    name: str, problem: Problem, known: Mask, found: BoxJenkins, fixed: FixedOrders
) -> tuple[Model, ...]:
    # Inputs are shifted so that each acts after one sample, which also lets a delay be 0.
    chooses = name in _CHOOSE_THEIR_DELAY and not fixed.delays and len(found.branches) == 1
    shifts = [min(branch.delay - 1, 0) if chooses else branch.delay - 1 for branch in found.branches]
    u = np.column_stack([_shifted(row, shift) for row, shift in zip(problem.u, shifts, strict=True)])
    # On the scale of a loop, which the default steps and priors are made for.
    spans, span = np.ptp(problem.u, axis=1) + 1e-12, float(np.ptp(problem.y[known]))
    settings = _settings(name, found, fixed, chooses)
    estimator = build_estimator(
        settings, 1, u.shape[1], 1.0, max(found.branches[0].delay, 1) if chooses else 1
    )
    y = np.where(known, problem.y - problem.y[known].mean(), np.nan) / span
    u = (u - problem.u.mean(axis=1)) / spans
    estimator.run(y, u)
    if isinstance(settings, RlsSettings):
        estimator = _without_idle_constant(estimator, settings, y, u)
    model = estimator.model(fixed.na) if isinstance(estimator, estimators.Audix) else estimator.model()
    return tuple(
        replace(channel.rescaled(span, size), delay=channel.delay + shift)
        for channel, size, shift in zip(_row(model), spans, shifts, strict=True)
    )


def _without_idle_constant(fitted: Estimator, settings: RlsSettings, y: Vector, u: Matrix) -> Estimator:
    """The textbook ARX model, of signals less their means, unless a constant pays by the BIC."""
    plain = estimators.Rls(
        settings.na, settings.nb, 1, inputs=u.shape[1], offset=False, forgetting=Exponential(1.0)
    )
    plain.run(y, u)

    def errors(estimator: Estimator) -> Vector:
        row = _row(estimator.model())
        driven = sum(
            np.convolve(column, each.delayed_b)[: len(y)] for column, each in zip(u.T, row, strict=True)
        )
        misses = (np.convolve(y, row[0].a)[: len(y)] - driven)[max(settings.na, settings.nb) :]
        return np.asarray(misses[np.isfinite(misses)])

    return plain if np.mean(errors(plain) ** 2) <= errors(fitted).var() * len(y) ** (1 / len(y)) else fitted


def _shifted(signal: Vector, rows: int) -> Vector:
    padded = np.pad(signal, abs(rows), constant_values=np.nan)
    return padded[abs(rows) - rows :][: len(signal)]


def _settings(name: str, found: BoxJenkins, fixed: FixedOrders, chooses_delay: bool) -> EstimatorSettings:
    orders = [len(branch.denominator) - 1 for branch in found.branches]
    # One denominator shared by all inputs has the poles of each.
    na = max(min(sum(orders), MAX_NA), *orders) if fixed.na is None else fixed.na
    nb = fixed.nb or max(
        len(branch.b) + na - order for branch, order in zip(found.branches, orders, strict=True)
    )
    offered: dict[str, Any] = {
        "order": fixed.na or (MAX_NA if name in ("audix", "audi") else max(na, 1)),
        "na": na,
        "nb": nb,
        "nc": len(found.c) - 1,
        "nd": len(found.d) - 1,
        # A log is one plant from start to end: nothing is forgotten.
        "forgetting": {"kind": "exponential", "factor": 1.0},
    } | ({} if chooses_delay else {"delay": 1, "delays": [1]})
    adapter: TypeAdapter[EstimatorSettings] = TypeAdapter(EstimatorSettings)
    keys = type(adapter.validate_python({"kind": name})).model_fields
    return adapter.validate_python({"kind": name} | {key: offered[key] for key in offered.keys() & keys})
