"""Small seeded slices of the control benchmarks, held to the published figures."""

import re
from pathlib import Path

import numpy as np
import pytest

from benchmarks import known_plants
from benchmarks.gauntlet import hardships, scoring
from benchmarks.gauntlet.plants import Trial, batch

MANUAL = Path(__file__).parents[2] / "docs" / "control-quality.md"
# Over the published figures.
ALLOWED = 1.05


def published(row):
    """The numbers in the manual's table row that begins so."""
    line = next(each for each in MANUAL.read_text("utf-8").splitlines() if each.startswith(f"| {row}"))
    return [float(each) for each in re.findall(r"\d+\.\d+", line)]


@pytest.mark.parametrize("trial_name", ["Plain", "Rough"])
def test_a_slice_of_the_gauntlet(trial_name):
    rows, targets = [], ALLOWED * np.array(published(f"{trial_name}, every 15th plant"))
    for i, plant in list(enumerate(batch()))[::15]:
        trial = Trial(plant, np.random.default_rng([0, i]), trial_name == "Rough")
        process = scoring.alone(scoring.Process("p", trial, scoring.UNITS[i % 4]), {})
        rows.append(scoring.score(process, scoring.rival_errors(trial)))
    assert [row["faults"] for row in rows] == [[]] * len(rows)
    ratios = [value for key, value in scoring.summary(rows).items() if "/" in key]
    assert (np.array(ratios) <= targets).all(), ratios


@pytest.mark.parametrize(
    "hardship", [each for each in hardships.HARDSHIPS if not each.oversampling], ids=lambda each: each.name
)
def test_no_loop_runs_away_or_bursts(hardship):
    for i in (27, 88):
        outcome = hardships.trial(batch()[i], hardship, [11, i])
        assert not outcome.ran_away
        assert not outcome.burst


def test_tclab_from_cold():
    figures = known_plants.tclab_from_cold()
    assert figures["overshoot, degrees"] < 5
    assert figures["within 1 degree from minute"] <= 30


def test_both_of_tclabs_temperatures_are_held():
    assert known_plants.tclab_both()["within 1 degree from minute"] < 90


def test_the_wood_berry_column():
    assert known_plants.wood_berry()["error / BLT PIs"] <= ALLOWED * published("Wood-Berry column |")[0]


@pytest.mark.parametrize("minimum_phase", [True, False])
def test_the_quadruple_tank(minimum_phase):
    assert known_plants.quadruple_tank(minimum_phase)["largest settled error, cm"] < 0.2


def test_feedforward():
    assert known_plants.feedforward()["error / feedback alone"] <= ALLOWED * published("A lag with")[0]
