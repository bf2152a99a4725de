"""Units of length."""

import re

METRES_IN = {
    "um": 1e-6,
    "mm": 0.001,
    "cm": 0.01,
    "dm": 0.1,
    "m": 1.0,
    "km": 1000.0,
    "in": 0.0254,
    "ft": 0.3048,
    "us-ft": 1200 / 3937,
}
SPELLINGS = {
    "\xb5m": "um",
    "\u03bcm": "um",
    "micron": "um",
    "micrometre": "um",
    "decimetre": "dm",
    "millimetre": "mm",
    "centimetre": "cm",
    "metre": "m",
    "kilometre": "km",
    "inch": "in",
    "inche": "in",
    "foot": "ft",
    "feet": "ft",
    "ftu": "us-ft",
    "usft": "us-ft",
    "us survey foot": "us-ft",
}


def length_unit(word: str) -> str | None:
    """The short name of a unit of length, however it is spelled; None if it is not one."""
    word = word.strip().lower().replace("meter", "metre").removesuffix("s")
    return word if word in METRES_IN else SPELLINGS.get(word)


def parse_length(text: str) -> tuple[float, str | None]:
    """A length above 0 and its unit, from text such as 25mm or 1.5 in. The unit may be absent."""
    if re.match(r"\s*[1-9]\d{0,2},\d{3}(?!\d)", text):
        raise ValueError("its comma could mark decimals or thousands; use a point, or no mark.")
    found = re.fullmatch(r"\s*(\d*[.,]?\d+(?:e[-+]?\d{1,2})?)\s*(\D*)", text.lower())
    value = float(found[1].replace(",", ".")) if found else 0.0
    if not found or value <= 0 or (found[2] and not length_unit(found[2])):
        raise ValueError(f"give a length above 0, such as 25mm, in {', '.join(METRES_IN)}.")
    return value, length_unit(found[2])


def converted(value: float, units: str, to: str) -> float:
    return value * METRES_IN[units] / METRES_IN[to]
