"""Self-tuning: commissioning, learning, design and supervision. See docs/self-tuning.md."""

from service.loop.tuner.model_estimate import Source
from service.loop.tuner.recursive_estimator import LatestModel
from service.loop.tuner.setup import Setup
from service.loop.tuner.tuner import SelfTuner
from service.loop.tuner.warm_up import warm_up

__all__ = ["LatestModel", "SelfTuner", "Setup", "Source", "warm_up"]
