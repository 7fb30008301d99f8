"""Refined instrumental variables for Box-Jenkins models, on a whole record."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from estimators.batch._refined_iv import Outcome, RivProblem, RivStructure
from estimators.checks import MAX_DELAY, MAX_ORDER, columns, finite, positive, same_length, whole, wholes
from estimators.jit import Matrix, Vector
from estimators.models.model import Model
from estimators.models.model_matrix import ModelMatrix
from estimators.recursive.estimator import as_model

# The least eigenvalue believed in the information matrix, on a unit diagonal. What the data do not
# determine gets a standard error of a million times its scale.
LEAST_INFORMATION = 1e-15
# A record starts at rest if its inputs are still for this many rows or more, while the output drifts by less
# than this share of its range: too little to bend a fit.
LEAST_LEAD_IN, STEADY_SHARE = 5, 0.005


@dataclass(frozen=True, eq=False)
class BoxJenkinsFit:
    """A model with its accuracy. Of the criteria, lower `bic` and `yic` and higher `r2t` are better."""

    model: Model | ModelMatrix
    """A `ModelMatrix` with one row for several inputs."""
    structure: RivStructure
    parameters: Vector
    """For each input A after its leading 1, then B; then C and D after theirs."""
    covariance: Matrix
    simulated: Vector
    """The output that the inputs explain, with the level and the initial transient."""
    residuals: Vector
    """The estimate of e; zero for first rows that were left out."""
    transient: bool
    """Whether the initial state was estimated, rather than taken to be at rest."""
    bic: float
    yic: float
    r2t: float
    """The share of the output's variance that `simulated` explains."""

    @property
    def standard_errors(self) -> Vector:
        return np.sqrt(self.covariance.diagonal())


class RivRecord:
    """Checked signals, measured from their first samples if there is an offset."""

    def __init__(self, y: ArrayLike, u: ArrayLike, offset: bool, sample_time: float) -> None:
        output, inputs = finite("y", columns("y", y, 1)), finite("u", columns("u", u))
        same_length(output, inputs)
        if len(output) < 2 or not inputs.size:
            raise ValueError(
                f"a fit needs a record with an input, not {len(output)} sample(s) of {inputs.shape[1]}"
            )
        self.offset, self.sample_time = offset, positive("sample_time", sample_time)
        self.level = output[0, 0] * offset
        self.y, self.u = output[:, 0] - self.level, inputs - inputs[0] * offset
        if not np.ptp(self.y):
            raise ValueError("y never changes, so it says nothing about the plant")
        for j in np.flatnonzero(~self.u.any(axis=0)):
            raise ValueError(f"input {j + 1} never changes, so its effect cannot be estimated")

    def transients(self, given: bool | None) -> tuple[bool, ...]:
        """The starts worth trying. A free transient can stand in for a real response, so it needs a cause."""
        if given is not None:
            return (given,)
        lead_in = int(self.u.any(axis=1).argmax())
        if lead_in < LEAST_LEAD_IN:
            return (False, True)
        early, late = np.array_split(self.y[:lead_in], 2)
        steady = abs(late.mean() - early.mean()) < STEADY_SHARE * np.ptp(self.y)
        return (False,) if steady else (False, True)

    def samples_needed(self, structure: RivStructure) -> int:
        """Two for each unknown, after the longest delay."""
        unknowns = 2 * sum(structure.na) + sum(structure.nb) + structure.nc + structure.nd + 1
        return max(structure.delay) + max(structure.nb) + 2 * unknowns

    def bic(self, problem: RivProblem, outcome: Outcome) -> float:
        """A row that was left out counts as an average one, plus a charge so that leaving out never pays."""
        if problem.skipped and not all(np.ptp(inputs[0]) for inputs in problem.inputs):
            return np.inf  # the only moves of an input were left out
        samples, unknowns = len(self.y), len(outcome.guess.flat())
        misfit = samples * np.log(outcome.loss / len(problem.y))
        return float(misfit + unknowns * np.log(samples) + problem.skipped)

    def attempt(
        self, structure: RivStructure, transient: bool, rough: bool = False
    ) -> tuple[RivProblem, Outcome]:
        if len(self.y) < self.samples_needed(structure):
            raise ValueError(
                f"this structure needs {self.samples_needed(structure)} samples, not {len(self.y)}"
            )
        problem = RivProblem(self.y, self.u, structure, self.offset, transient)
        return problem, problem.fit(rough)

    def describe(self, problem: RivProblem, outcome: Outcome) -> BoxJenkinsFit:
        guess, structure = outcome.guess, problem.structure
        gradient = problem.gradient(outcome)
        variance = outcome.loss / (len(problem.y) - len(gradient))
        scale = np.linalg.norm(gradient, axis=1)
        scale[scale == 0] = 1.0
        values, vectors = np.linalg.eigh(gradient @ gradient.T / scale / scale[:, None])
        count, plant = len(gradient) - len(guess.start), sum(structure.na) + sum(structure.nb)
        root = (vectors / np.sqrt(np.maximum(values, LEAST_INFORMATION)) / scale[:, None])[:count]
        parameters, covariance = guess.flat()[:count], variance * root @ root.T
        noise = np.pad(outcome.noise, (problem.skipped, 0))
        unexplained = max(float(outcome.noise.var() / self.y.var()), np.finfo(float).eps ** 2)
        with np.errstate(divide="ignore"):
            relative_variance = np.mean(covariance.diagonal()[:plant] / parameters[:plant] ** 2)
        channels = zip(guess.a, guess.b, structure.delay, strict=True)
        models = [
            Model(a, b, guess.c, guess.d, delay, variance, self.sample_time) for a, b, delay in channels
        ]
        return BoxJenkinsFit(
            model=as_model([models]),
            structure=structure,
            parameters=parameters,
            covariance=covariance,
            simulated=self.y + self.level - noise,
            residuals=np.pad(outcome.residuals, (problem.skipped, 0)),
            transient=problem.transient,
            bic=self.bic(problem, outcome),
            yic=float(np.log(unexplained) + np.log(relative_variance)),
            r2t=1 - unexplained,
        )


def riv(
    y: ArrayLike,
    u: ArrayLike,
    na: ArrayLike = 2,
    nb: ArrayLike = 2,
    delay: ArrayLike = 1,
    nc: int = 0,
    nd: int = 0,
    *,
    offset: bool = True,
    transient: bool | None = None,
    sample_time: float = 1.0,
) -> BoxJenkinsFit:
    """Fit y = B/A u(t - delay) + C/D e. With `nc = nd = 0` this is the simplified form, for output error.

    For several inputs `u` has a column each, and `na`, `nb` and `delay` may list one value each. With
    `offset` the signals need not rest at zero. `transient` says whether the plant was moving when the
    record began; by default BIC decides, unless the record opens steadily. A, C and D are kept stable.
    """
    record = RivRecord(y, u, offset, sample_time)
    shape = record.u.shape[1:]
    structure = RivStructure(
        tuple(wholes("na", na, shape, 0, MAX_ORDER).tolist()),
        tuple(wholes("nb", nb, shape, 1, MAX_ORDER).tolist()),
        tuple(wholes("delay", delay, shape, 0, MAX_DELAY).tolist()),
        whole("nc", nc, 0, MAX_ORDER),
        whole("nd", nd, 0, MAX_ORDER),
    )
    attempts = [record.attempt(structure, each) for each in record.transients(transient)]
    return record.describe(*min(attempts, key=lambda attempt: record.bic(*attempt)))
