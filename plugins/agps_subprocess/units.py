"""Tells the unit beside a number from other words, so that a run can notice when it changes."""

import re

PREFIX = "[afpnuµμmcdhkKMGTP]"
SYMBOL = (
    "(?:m|g|s|A|K|mol|cd|Hz|N|Pa|J|W|C|V|F|S|Wb|T|H|Ω|Ω|[Oo]hms?|lm|lx|Bq|Gy|Sv|eV|Wh|Ah|VA|var|L|l|t|bar|cal|rad|"
    "B|iB|bit|bps|Nm|Btu|BTU|[Tt]orr|sec|€|EUR|USD)"
)
_SPELLED = (
    "(?i:(?:pico|nano|micro|milli|centi|kilo|mega|giga)?"
    "(?:second|minute|hour|day|week|year|met(?:er|re)|gram|watt|joule|volt|amp(?:ere)?|newton|pascal|byte|tonne|ton|"
    "lit(?:er|re)|degree|radian|kelvin|pound|mile|dollar|cent|hartree|thousand|million|billion|min|hr|sec|lb))"
)
_OTHER = (
    r"(?:h|d|yr|%|‰|ppm|ppb|°[CFK]?|deg[CFK]?|dB[A-Za-z]?|rpm|psi|ksi|atm|mmHg|ft|feet|inch(?:es)?|in(?!\s+\S)|mi|mph|"
    r"lbf|kip|oz|gal|hp|Å|Ha|Ry|[$£]|GBP|[Mm]eg|MEG|[kKMGmunpµμ]|KWH|MWH|[KMG]W|[KMG]PA|KG|[MCK]M|[KM]N|[KMG]HZ|[KM]J)"
)
_ONE = rf"(?:{PREFIX}?{SYMBOL}|{_SPELLED}s?|{_OTHER})(?:\^?-?[1-4]|[²³])?"
_UNIT = rf"(?!(?:a[stml]|am|pm)\b)(?P<unit>{_ONE}(?:[/*·.-]\(?{_ONE}\)?){{0,4}})"
# A word that is followed by = or : is the next label.
_AFTER = re.compile(rf"(?:[^\S\n]*[\[(]?|[,;]){_UNIT}(?![\w/(']|[^\S\n]*[=:])")
_IN_THE_LABEL = re.compile(rf"[\[(]{_UNIT}[\])][^\S\n]*[=:]?[^\S\n]*\Z")


def unit_beside(before: str, after: str) -> str:
    """The unit that follows a number, or that ends its label in brackets. Empty if there is none."""
    has_brackets = before.rstrip(" \t\u00a0=:").endswith(("]", ")"))
    if not has_brackets and after.startswith("\n"):  # quick, for a million of them
        return ""
    if not (found := _AFTER.match(after, 0, 200) or (has_brackets and _IN_THE_LABEL.search(before[-60:]))):
        return ""
    unit = found["unit"]
    if unit.count(")") > unit.count("("):
        unit = unit[:-1]
    return unit.removesuffix("s") if re.fullmatch(f"{_SPELLED}s", unit) else unit  # 1 second, 2 seconds
