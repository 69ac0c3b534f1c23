"""This module reads one number as simulators print them, and the unit beside it. It refuses what could be misread."""

import re

MINUS = "\u2212"
DASHES = "\\-\u00ad\u2010-\u2015\u2212\ufe63\uff0d"  # for a character class, as is the next
DIGIT_SPACES = "'’_\u00a0\u2002-\u200a\u202f\u205f"
SPECIAL = r"(?i:nan|inf(?:inity)?)"

_NUMBER = re.compile(
    rf"""
    (?P<special>[-+]?{SPECIAL})
    | (?P<hexadecimal>[-+]?0[xX][0-9a-fA-F]+\.?[0-9a-fA-F]*[pP][-+]?[0-9]+)
    | (?P<mantissa>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))
      (?: [edqEDQ](?P<exponent>[-+]?[0-9]+)
        | (?<=[0-9])[ED][ ](?P<old_exponent>[0-9]{{2}})  # old Fortran has a blank for the plus
        | (?P<bare_exponent>[-+][0-9]{{3}})(?![0-9]|\.[0-9]) )?
    """,
    re.VERBOSE,
)
_PLAIN = re.compile(r"[-+]?[0-9]++\.?+[0-9]*+(?:[eE][-+]?[0-9]++)?+(?=\n)")
_CLEAN_END = re.compile(r"""$|\s|[;)\]}"'<|]|,(?![0-9])|\.(?:\s|$)""")
_GOES_ON = re.compile(
    rf"[{DIGIT_SPACES}][0-9]|[ ,]?[eEdD][-+{MINUS}][0-9]| *[x×*·⋅] *10 ?(?:\^|\*\*|[-+⁻⁺⁰¹²³⁴-⁹])| [0-9]/[0-9]"
)
_GROUPED_BY_SPACES = re.compile(r"[-+]?[1-9][0-9]{0,2} [0-9]{3}(?![0-9])")
_WITH_COMMAS = re.compile(
    r"[-+]?(?:[0-9]{1,3}(?:,[0-9]{2,3})*,[0-9]{3}(?:\.[0-9]*)?|(?:[0-9]+|[1-9][0-9]{0,2}(?:\.[0-9]{3})+),[0-9]+)"
    r"(?![0-9]|[.,][0-9])"
)
_TOUCHING_FIELD = re.compile(r"-[0-9]*\.(?P<decimals>[0-9]+)(?P<exponent>[EDed][-+][0-9]+)?(?![\w.])")


def parse(text: str) -> tuple[float, int] | None:
    """Return the longest number that `text` begins with, and where it ends, whatever follows."""
    found = _NUMBER.match(text.replace(MINUS, "-"))
    if not found:
        return None
    if found["hexadecimal"]:
        try:
            return float.fromhex(found[0]), found.end()
        except OverflowError:
            return None
    if found["bare_exponent"] and "." not in found[0]:  # Fortran drops the E of a long exponent, but never the point
        return None
    exponent = found["exponent"] or found["old_exponent"] or found["bare_exponent"] or 0
    return float(found["special"] or f"{found['mantissa']}e{exponent}"), found.end()


def read_number(text: str, separator: str = "") -> tuple[float, int] | None:
    """Return a number and its end as `parse` does, but None unless the number is whole and means one thing.

    `separator`: a comma or a space, if it is known to part the fields here, and so is no part of a number.
    """
    if plain := _PLAIN.match(text):  # quick, for a million of them
        return float(plain[0]), plain.end()
    text = text.replace(MINUS, "-")
    found = parse(text)
    if not found or goes_on(text, found[1]) or (separator != " " and _GROUPED_BY_SPACES.match(text)):
        return None
    number, rest = text[: found[1]], text[found[1] :]
    if re.match(",[0-9]", rest):
        # Two and a half may be 2,5. A point on either side shows two fields, unless it is 2.500,25 or 2,500.25.
        two_fields = ("." in number or re.match(r",[0-9]+\.[0-9]", rest)) and not is_one_with_commas(text)
        return found if separator == "," or two_fields else None
    return found if _CLEAN_END.match(rest) or _touches_its_like(number, rest) else None


def goes_on(text: str, end: int) -> bool:
    """Tell whether more of the same quantity follows, as in `1'000`, `1.5 E+03` or `1.5 x 10^3`."""
    return bool(_GOES_ON.match(text, end))


def is_one_with_commas(text: str) -> bool:
    return bool(_WITH_COMMAS.match(text))


def _touches_its_like(number: str, rest: str) -> bool:
    """Tell whether a number is directly followed by a negative one of the same format.

    In a row of Fortran fields, a minus sign may fill the only gap. A range such as 1.5-2.5 has few decimals.
    """
    this, following = _TOUCHING_FIELD.match("-" + number.lstrip("+-")), _TOUCHING_FIELD.match(rest)
    if not this or not following:
        return False
    return bool(this["exponent"]) or len(this["decimals"]) == len(following["decimals"]) >= 3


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
    """Return the unit that follows a number, or that ends its label in brackets. It is empty if there is none."""
    has_brackets = before.rstrip(" \t\u00a0=:").endswith(("]", ")"))
    if not has_brackets and after.startswith("\n"):  # quick, for a million of them
        return ""
    if not (found := _AFTER.match(after, 0, 200) or (has_brackets and _IN_THE_LABEL.search(before[-60:]))):
        return ""
    unit = found["unit"]
    if unit.count(")") > unit.count("("):
        unit = unit[:-1]
    return unit.removesuffix("s") if re.fullmatch(f"{_SPELLED}s", unit) else unit  # 1 second, 2 seconds
