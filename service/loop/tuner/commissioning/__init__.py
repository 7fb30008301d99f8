"""Controls and excites a plant of which there is no model yet."""

from estimators.jit import Vector
from service.loop.tuner.commissioning.closed_loop_test import ClosedLoopTest
from service.loop.tuner.commissioning.fence import Fence
from service.loop.tuner.commissioning.filter_bank import FilterBank
from service.loop.tuner.commissioning.first_step import FirstStep
from service.loop.tuner.commissioning.listening import Baseline, Listening
from service.loop.tuner.commissioning.open_loop_test import OpenLoopTest
from service.loop.tuner.commissioning.relay import Relay
from service.loop.tuner.commissioning.step_bounds import FirstApproach, Offset, TrustRegion
from service.loop.tuner.commissioning.step_search import StepSearch
from service.loop.tuner.setup import Setup

Commissioning = ClosedLoopTest | OpenLoopTest
CLASSES = (
    *(ClosedLoopTest, FilterBank, FirstApproach, Offset, StepSearch, TrustRegion),
    *(Baseline, OpenLoopTest, Fence, FirstStep, Listening, Relay),
)


def start_commissioning(setup: Setup, y: Vector, setpoint: Vector, commands: Vector) -> Commissioning:
    if setup.commands == 1:
        return ClosedLoopTest.starting(y.item(), setpoint.item(), commands.item())
    return OpenLoopTest.starting(setup.test_excursion(y, y), 0.0, y, commands)
