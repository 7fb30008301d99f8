"""From a command to its payload, and back."""

import re
from collections.abc import Callable
from functools import lru_cache

from service.config.signals import NEGLIGIBLE, PLACEHOLDER, CommandSettings
from service.mqtt.payloads import Payload
from service.mqtt.quantities import positional, to_quantity
from service.values import to_number, to_switch, to_word


class CommandFormat:
    """Writes a command's payload, and reads one that another controller wrote in the same form."""

    def __init__(self, settings: CommandSettings) -> None:
        self._settings = settings
        self._pieces = settings.template.split(PLACEHOLDER)
        self._plain = settings.template == PLACEHOLDER
        self._scale, self._offset = settings.scale, settings.offset
        self._squeezed = [re.sub(r"\s+", "", piece) for piece in self._pieces]
        low, high = sorted((end - self._offset) / self._scale for end in settings.range)
        self._negligible = NEGLIGIBLE * (high - low) if low <= 0 <= high else 0.0
        self._relay, self._decimals = settings.relay, settings.decimals

    def write(self, value: float) -> bytes:
        if relay := self._relay:
            text = relay.on if value >= self._settings.range[1] else relay.off
        elif (decimals := self._decimals) is None:
            raw = (value - self._offset) / self._scale
            text = "0" if abs(raw) <= self._negligible else positional(raw)
        else:
            text = f"{self._settings.counts(value) / 10**decimals:.{decimals}f}"
        return (text if self._plain else text.join(self._pieces)).encode()

    def read(self, payload: Payload) -> float | None:
        """None for a payload of another form, since several actuators may share a topic."""
        settings, text = self._settings, str(payload.value)
        if not self._plain:
            text, (head, tail, *more) = "".join(text.split()), self._squeezed
            if not (text.startswith(head) and text.endswith(more[-1] if more else tail)):
                return None
            text = text[len(head) :].partition(tail)[0] if more else text[len(head) :].removesuffix(tail)
        relay = settings.relay
        words = {to_word(relay.off): False, to_word(relay.on): True} if relay else {}
        on = words.get(to_word(text), to_switch(text))
        if on is not None:
            return settings.range[on]
        return to_number(to_quantity(text, settings.unit) * self._scale + self._offset)


_formats = lru_cache(maxsize=256)(CommandFormat)


def command_writer(settings: CommandSettings) -> Callable[[float], bytes]:
    """Of a format that is shared by commands that are alike, so that it stays in the processor's cache."""
    return _formats(settings.model_copy(update={"topic": None})).write
