"""The ways in which streams and files spell a unit of voltage."""

import re
import unicodedata

from alcmv_stream.acquire.unit_belief import VOLTS
from alcmv_stream.text import number

_PREFIXES = {"": "V", "u": "uV", "μ": "uV", "micro": "uV", "m": "mV", "milli": "mV", "n": "nV", "nano": "nV"}


def volts_per(unit: str) -> float | None:
    """The size of a unit such as `microvolts`, `µV` or MNE-LSL's `-6`; None if it is no voltage."""
    text = unicodedata.normalize("NFKC", unit).strip(" ()[]").lower()
    if found := re.fullmatch(r"([a-zμ]*?)[ _-]?v(?:olts?)?", text):
        return VOLTS.get(_PREFIXES.get(found[1], ""))
    exponent = number(text)
    return 10.0**exponent if exponent in (0, -3, -6, -9) else None
