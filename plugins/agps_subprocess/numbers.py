"""Reads one number as simulators print them, and refuses what could be misread."""

import re

_NUMBER = re.compile(
    r"""
    (?P<special>[-+]?(?:nan|inf(?:inity)?))
    | (?P<mantissa>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))
      (?: [edq](?P<exponent>[-+]?[0-9]+) | (?P<bare_exponent>[-+][0-9]{3}) )?
    """,
    re.VERBOSE | re.IGNORECASE,
)
_CLEAN_END = re.compile(r"""$|\s|[;)\]}"'<|]|,(?![0-9])|\.(?:\s|$)""")
_NEXT_FIELD = re.compile(r",[0-9]")
_GROUPED_DIGITS = re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[ '’\u00a0\u202f][0-9]{3}(?![0-9])|\.[0-9]{3},[0-9])")


def read_number(text: str) -> tuple[float, int] | None:
    """The number that `text` begins with, and where it ends. None unless it is whole and means one thing."""
    text = text.replace("\u2212", "-")
    found = _NUMBER.match(text)
    if not found or _GROUPED_DIGITS.match(text):
        return None
    mantissa, exponent = found["mantissa"] or "", found["exponent"] or found["bare_exponent"]
    if found["bare_exponent"] and "." not in mantissa:  # Fortran drops the E of a long exponent, but never the point
        return None
    # After a point, a comma can only part two fields; 2,5 may be two and a half.
    if not (_CLEAN_END.match(text, found.end()) or ("." in mantissa and _NEXT_FIELD.match(text, found.end()))):
        return None
    return float(found["special"] or f"{mantissa}e{exponent or 0}"), found.end()
