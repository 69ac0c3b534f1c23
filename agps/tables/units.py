"""A header such as `T [degC]` states a unit, which agps compares with the simulator's but never converts."""

import re

_UNIT = re.compile(r"\s[\[(]([^\[\]()]+)[\])]$|\[([^\d\[\]]+)\]$")  # but u[1] and v(out) are names


def states_another_unit(header: str, unit: str | None) -> bool:
    """Tell whether the header states a unit that differs from this one by more than its usual spellings."""
    stated = _UNIT.search(header)
    return bool(stated and unit and _spelling(stated[1] or stated[2]) != _spelling(unit))


def _spelling(unit: str) -> str:
    return re.sub(r"[ ^]", "", unit).translate({ord("°"): "deg", ord("²"): "2", ord("³"): "3"})
