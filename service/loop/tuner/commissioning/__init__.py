"""Controls and excites a plant of which there is no model yet."""

from service.loop.tuner.commissioning.channel import Channel
from service.loop.tuner.commissioning.closed_loop_test import ClosedLoopTest
from service.loop.tuner.commissioning.filter_bank import FilterBank
from service.loop.tuner.commissioning.gain_bound import GainBound
from service.loop.tuner.commissioning.response import Response
from service.loop.tuner.commissioning.square_wave import SquareWave
from service.loop.tuner.commissioning.trend import Trend

Commissioning = ClosedLoopTest
CLASSES = (Channel, ClosedLoopTest, FilterBank, GainBound, Response, SquareWave, Trend)
