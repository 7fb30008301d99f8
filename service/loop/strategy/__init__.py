"""What decides the commands: the self-tuner, with any of a split range, a tolerance or the user's PID."""

from service.loop.strategy.base import Strategy
from service.loop.strategy.build import build_strategy

__all__ = ["Strategy", "build_strategy"]
