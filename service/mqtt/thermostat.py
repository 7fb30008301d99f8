"""A temperature loop as a thermostat: its scale, and what off means."""

import json
import re
import unicodedata

from service.config.loop import LoopSettings
from service.config.signals import CommandSettings
from service.loop.inputs import Request
from service.values import to_flag

REQUEST = "thermostat"


def temperature_scale(unit: str | None) -> str | None:
    """C or F, for the usual ways to write them."""
    text = unicodedata.normalize("NFKC", unit or "").lower()
    found = re.fullmatch(r"(?:°|o|deg(?:rees?)?\.?)? ?(c|celsius|f|fahrenheit)", text)
    return found[1][0].upper() if found else None


def off_value(command: CommandSettings) -> float:
    """Not the safe command, which may be full cooling, or some heat against frost."""
    return min(max(0.0, command.range[0]), command.range[1])


def thermostat_requests(settings: LoopSettings, text: str) -> list[Request]:
    """No mode of a loop is a thermostat's off: both `observe` and `manual` leave a heater where it is.

    Raises ValueError for a payload that is neither on nor off.
    """
    if to_flag(text):
        return [Request("mode", "auto")]
    off = [each.range[0] if settings.sides else off_value(each) for each in settings.command]
    return [Request("mode", "manual"), Request("output", json.dumps(off))]
