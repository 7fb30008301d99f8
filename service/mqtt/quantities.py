"""A number that a device sends with its unit, as in `20.6 °C`.

Only what looks like a unit is dropped. Any word would not do: `0 errors` is no temperature.
"""

import re
import unicodedata
from decimal import Decimal

from service.values import excerpt, to_number

# Longer text is not a number and a unit, and is not worth searching.
LONGEST = 64

# With an SI prefix or without.
_PREFIXED = (
    "m g s A K mol cd Hz N Pa J W V \u03a9 ohm S l L t bar barg bara Wh VA VAh var varh VAr VAR Ah Nm "
    "lx lm Sv Bq cal b B bit bps Hg H2O mHg mH2O mWC mWS"
)
_PLAIN = (
    "% \u2030 C F deg degree degrees celsius fahrenheit kelvin degC degF percent RH rF pH ppm ppb ppt "
    "psi psig psia atm torr inHg inH2O inWC rpm rad min h hr sec d dB dBm dBA lux NTU FNU Brix Bx SG "
    "in ft yd mi mph kph kmh kn lb lbs oz gal gpm gph lpm lph cfm scfm sccm slm cc hp BTU "
    "volt volts watt watts amp amps VDC VAC"
)
_PREFIX = "[nu\u03bcmcdhkKMG]?"
# U+FFFD is what a degree sign, a micro sign or a power becomes when it is sent in Latin-1.
_DEGREES = "(?:[\u00b0o\ufffd]|deg ) ?(?i:[CFKP]|Bx)|[\u00b0\ufffd]"
_SYMBOL = (
    f"(?:{_DEGREES}|(?:{_PREFIX}|\ufffd)(?:{'|'.join(_PREFIXED.split())})"
    f"|(?i:{'|'.join(_PLAIN.split())}|[hkm]?pa|m?bar|k?wh?|v))(?:\\^?[23]|\ufffd)?"
)
_UNIT = re.compile(f"(?:1?/)?{_SYMBOL}(?: ?[/*\u00b7] ?{_SYMBOL}){{0,3}}|% ?(?i:r\\.?[hf]\\.?|vol|O2|LEL)")
_QUANTITY = re.compile(r"([+-]?[0-9.,]*[0-9]\.?(?:[eE][+-]?[0-9]+)?) *(.*)")


def to_quantity(value: object, unit: str | None = None) -> float:
    """As `to_number`, but a usual unit may follow, or `unit`. Nothing is converted."""
    if not isinstance(value, str) or len(value) > LONGEST:
        return to_number(value)
    parts = _QUANTITY.fullmatch(_plain(value).strip(' \t\r\n"\0\ufeff'))
    if parts is None:
        return to_number(value)
    number, rest = parts.groups()
    if rest and not (_UNIT.fullmatch(rest) or (unit and rest == _plain(unit))):
        raise ValueError(f"{excerpt(value)} is not a number; a `pattern` can pick one out of text")
    # Normalising makes digits of powers, and 10 cubed is not 103.
    if not _minus(value).lstrip(' \t\r\n"\0\ufeff\xa0').startswith(number):
        raise ValueError(f"{excerpt(value)} is not a number")
    return to_number(number)


def positional(number: float) -> str:
    """Every digit that it takes to read back the same number, and no exponent."""
    text = repr(number)
    return format(Decimal(text), "f") if "e" in text else text


def _minus(text: str) -> str:
    return text.replace("\u2212", "-")


def _plain(text: str) -> str:
    """One spelling for the kinds of space, minus, micro, ohm, power and degree."""
    return unicodedata.normalize("NFKC", _minus(text))
