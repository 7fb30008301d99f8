"""How one output answers one command, judged on three time scales at once."""

from dataclasses import dataclass

from service.loop.tuner.commissioning.filter_bank import FilterBank, Posterior

# Samples averaged into one reading. A slow answer hardly shows from one sample to the next.
DECIMATIONS = (1, 8, 64)
# A bank's delays and lags cover what happens within this many of its readings.
RESOLVED = 40
# A direction is established when its probability passes the first, and in doubt again below the second.
SURE, LIKELY = 0.99, 0.85


@dataclass(eq=False)
class Response:
    output: int
    banks: list[FilterBank]

    def established(self, held: float) -> Posterior | None:
        """The finest view that is sure of a direction. `held` is the one established so far, or 0."""
        found = None
        for bank in self.banks:
            if bank.posterior.confidence > (LIKELY if bank.posterior.direction == held else SURE):
                found = bank.posterior
                if found.response_time < RESOLVED * bank.decimation:
                    break
        return found

    def over(self, samples: float) -> Posterior:
        """The view that suits steps of this length."""
        return next((b for b in self.banks if samples < RESOLVED * b.decimation), self.banks[-1]).posterior
