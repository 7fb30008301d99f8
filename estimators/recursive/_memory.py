"""The kernels that apply a choice of forgetting to a UD block.

`rule` is the choice as numbers, and `memory` is what it has counted so far. Under a window a block is
followed by a second block and by the rows inside the window.
"""

import numpy as np
from numpy.typing import DTypeLike

from estimators.checks import MAX_PARAMETERS
from estimators.forgetting import ADAPTIVE, CONSTANT_TRACE, DIRECTIONAL, START_UP, WINDOW
from estimators.jit import Array, Vector, lean_kernel
from estimators.recursive._ud import GAIN, RESIDUALS, SAMPLE, WORKING_ROWS, absorb, project, reset, trace

# Entries of `rule`. SETTING and RATE mean what each kind needs; PAUSE_AFTER is in samples.
KIND, FACTOR, SETTING, RATE, PAUSE_AFTER, CEILING, PRIOR = range(7)
# Entries of `memory`: the samples learned from, their number after discounting, and the usual noise variance.
COUNT, WEIGHT, USUAL = range(3)

# A change in the plant inflates the loss, which would hide the errors. So the variance that adaptive
# forgetting takes as usual may grow only by this factor a sample, after this many samples a parameter.
USUAL_GROWTH, USUAL_AFTER = 1.02, 10

# Below this leverage a sample has no direction to forget in, and 1 / leverage is rounding error.
LEAST_LEVERAGE = 1e-12
# Removing a row that holds all but this share of what is known would leave only rounding error.
LEAST_REMAINDER = 1e-9
# 400 MB of real numbers.
MAX_STATE = 50_000_000


def new_memory() -> Vector:
    return np.zeros(3)


def new_blocks(
    count: int, size: int, rule: Vector, rows_a_sample: int = 1, dtype: DTypeLike = float
) -> Array:
    """`count` blocks for `size` columns, at their prior."""
    if size - 1 > MAX_PARAMETERS:
        raise ValueError(f"the model has {size - 1} parameters; the limit is {MAX_PARAMETERS}")
    rows = size + WORKING_ROWS
    copies, held = (2, int(rule[SETTING]) * rows_a_sample) if rule[KIND] == WINDOW else (1, 0)
    if count * (copies * rows + held) * size > MAX_STATE:
        raise ValueError(f"these settings need over {MAX_STATE:,} numbers of state: use a smaller model")
    blocks = np.zeros((count, copies * rows + held, size), dtype)
    for copy in range(copies):
        blocks[:, copy * rows + np.arange(size), np.arange(size)] = rule[PRIOR]
    return blocks


@lean_kernel
def noise_variance(block: Array, memory: Vector, rows_a_sample: int) -> float:
    """The loss over its degrees of freedom."""
    n = block.shape[1] - 1
    return float(1 / (block[n, n].real * max(memory[WEIGHT] * rows_a_sample - n, 1.0)))


@lean_kernel
def next_factor(rule: Vector, memory: Vector, block: Array, normalised_error: float) -> float:
    """Count a sample and choose its forgetting factor. `normalised_error` is error^2 / variance."""
    factor = rule[FACTOR]
    if rule[KIND] == START_UP:
        factor -= (factor - rule[SETTING]) * np.exp(memory[COUNT] * np.log(rule[RATE]))
    elif rule[KIND] == ADAPTIVE:
        present = noise_variance(block, memory, 1)
        settled = memory[COUNT] > USUAL_AFTER * block.shape[1]
        memory[USUAL] = min(present, USUAL_GROWTH * memory[USUAL]) if settled else present
        factor = max(factor, 1 - normalised_error * present / (memory[USUAL] * rule[SETTING]))
    elif rule[KIND] == CONSTANT_TRACE:
        factor = max(factor, min(trace(block) / rule[SETTING], 1.0))
    memory[COUNT] += 1
    memory[WEIGHT] = factor * memory[WEIGHT] + 1
    if rule[KIND] == WINDOW:
        memory[WEIGHT] = min(memory[WEIGHT], rule[SETTING])
    return float(factor)


@lean_kernel
def learn(block: Array, rule: Vector, factor: float, leverage: float, index: int) -> None:
    """Forget, and add the projected sample, which is row number `index` from 0."""
    if rule[KIND] == DIRECTIONAL:
        _learn_in_direction(block, factor, leverage, rule[CEILING])
    elif rule[KIND] == WINDOW:
        _slide(block, index, rule[PRIOR])
    else:
        absorb(block, 1.0, factor, rule[CEILING])


@lean_kernel
def _learn_in_direction(block: Array, factor: float, leverage: float, ceiling: float) -> None:
    """As in Young: the ordinary step for the parameters, but weight f - (1 - f) / leverage in P."""
    n = block.shape[1]
    last = n - 1
    error = block[n + RESIDUALS, last]
    loss = 1 / block[last, last].real
    block[n + RESIDUALS, last] = 0
    absorb(block, factor - (1 - factor) / leverage if leverage > LEAST_LEVERAGE else 1.0, 1.0, ceiling)
    for i in range(last):
        block[last, i] -= block[n + GAIN, i] * error * (1 / (1 + leverage))
    block[last, last] = min(1 / (factor * loss + (error * error.conjugate()).real / (1 + leverage)), ceiling)


@lean_kernel
def _slide(block: Array, index: int, prior: float) -> None:
    """Add the sample and remove the oldest.

    Removal lets rounding error grow. So a second block only adds, and replaces the first once a window.
    """
    n = block.shape[1]
    rows = n + WORKING_ROWS
    fresh, held = block[rows:], block[2 * rows :]
    slot = index % len(held)
    absorb(block, 1.0, 1.0, prior)
    for i in range(n):
        fresh[n + SAMPLE, i] = block[n + SAMPLE, i]
        block[n + SAMPLE, i] = held[slot, i]
        held[slot, i] = fresh[n + SAMPLE, i]
    project(fresh)
    absorb(fresh, 1.0, 1.0, prior)
    if slot == len(held) - 1:
        for j in range(n):
            for i in range(j + 1):
                block[j, i] = fresh[j, i]
        reset(fresh, prior)
        return
    leverage = project(block)
    error = block[n + RESIDUALS, n - 1]
    if 1 - leverage - block[n - 1, n - 1].real * (error * error.conjugate()).real > LEAST_REMAINDER:
        absorb(block, -1.0, 1.0, prior)
