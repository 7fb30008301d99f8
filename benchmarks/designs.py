"""Each automatic polynomial design on random plants: its error beside the PI's, and its time."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.signal import cont2discrete, lfilter

import controllers
from controllers import DesignError, Law
from estimators import Model
from estimators.jit import Vector

PLANTS = 300
SAMPLES = 20_000

DESIGNS: dict[str, Callable[[Model], Law]] = {
    "pid, no derivative": partial(controllers.pid, derivative=False),
    "pid": controllers.pid,
    "pip": controllers.pip_lq,
    "pip_poles": controllers.pip_poles,
    "pole_placement": controllers.pole_placement,
    "minimum_variance, mirror_zeros": partial(controllers.minimum_variance, mirror_zeros=True),
    "gmv": controllers.generalised_minimum_variance,
    "pip, observer none": partial(controllers.pip_lq, observer="none"),
}


def random_plant(rng: np.random.Generator) -> Model:
    """One to four lags of up to 100 samples, and a delay of up to 60. Some integrate or respond inversely."""
    lags = 10 ** rng.uniform(-0.3, 2, rng.integers(1, 5))
    poles, kind = -1 / lags, rng.random()
    numerator = rng.choice([-1, 1]) * 10 ** rng.uniform(-0.5, 0.5) / np.prod(lags) * np.ones(1)
    if kind < 0.2:
        poles[np.argmax(lags)] = 0
    elif kind < 0.4 and len(lags) > 1:
        numerator = numerator * np.array([-rng.random() * lags.max(), 1])
    b, a, _ = cont2discrete((numerator, np.poly(poles)), 1)
    return Model(a, b[0, 1:], delay=int(61 ** rng.random()))


def step_errors(model: Model, law: Law) -> Vector:
    """Summed absolute error after a setpoint step and after a load step at the plant's input."""
    # Transformed factor by factor, outside the unit circle: A R + B S itself would lose slow poles.
    decay = np.exp(-10 / SAMPLES) ** np.arange(2 * SAMPLES)
    polynomials = (model.a, model.delayed_b, law.r, law.s, law.t)
    a, b, r, s, t = (np.fft.rfft(each * decay[: len(each)], len(decay)) for each in polynomials)
    impulses = np.fft.irfft([1 - b * t / (a * r + b * s), b * r / (a * r + b * s)]) / decay
    return np.asarray(np.abs(lfilter([1], [1, -1], impulses[:, :SAMPLES])).sum(axis=1), dtype=np.float64)


def main() -> None:
    rng = np.random.default_rng(0)
    models = [random_plant(rng) for _ in range(PLANTS)]
    reference: dict[int, Vector] = {}
    print("| Design | Setpoint error | Load error | Largest peak | Refused | Median ms | 95% ms |")
    print("|---|---|---|---|---|---|---|")
    for name, design in DESIGNS.items():
        design(models[0])
        errors, peaks, times = {}, [], []
        for index, model in enumerate(models):
            start = time.process_time()
            try:
                law = design(model)
            except DesignError:
                continue
            times.append(1e3 * (time.process_time() - start))
            errors[index] = step_errors(model, law)
            peaks.append(controllers.margins(model, law).peak)
        reference = reference or errors
        ratios = np.exp(np.mean([np.log(errors[i] / reference[i]) for i in errors if i in reference], axis=0))
        print(
            f"| {name} | {ratios[0]:.2f} | {ratios[1]:.2f} | {max(peaks):.2f} | {PLANTS - len(errors)} "
            f"| {np.median(times):.1f} | {np.percentile(times, 95):.1f} |"
        )


if __name__ == "__main__":
    main()
