"""This module reads a column of dates or clock times as the time since an origin."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agps.tables.dialect import TableError

SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800, "years": 31_557_600}
FIRST = "first"  # as an origin: the earliest time of each case

Moment = dt.datetime | dt.timedelta
"""A clock time is the time since midnight, and may be over a day, as a stopwatch's."""

_CLOCK = re.compile(r"(?:([0-9]+) days?,? )?([0-9]+):([0-9]{2})(?::([0-9]{2}(?:[.,][0-9]+)?))?\s*(?i:([ap])\.?m\.?)?")
_DATE = re.compile(r"([0-9]{1,4})([-./])([0-9]{1,2})\2([0-9]{1,4})(?:[T, ]+(.+))?")


def moments(cells: Sequence[Any], lines: Sequence[int], date_format: str | None) -> list[Moment | None]:
    """Return each cell's date or clock time, or None for a gap. The whole column settles the order of day and month."""
    texts = [each for each in cells if isinstance(each, str)]
    day_first = None if date_format else _day_comes_first(texts)
    _refuse_half_converted(cells, lines)
    found = []
    for cell, line in zip(cells, lines, strict=True):
        try:
            found.append(moment(cell, date_format, day_first))
        except (ValueError, OverflowError) as error:
            raise TableError.at(line, str(cell), str(error)) from None
    return found


def moment(cell: Any, date_format: str | None = None, day_first: bool | None = None) -> Moment | None:
    """Return a cell's date or clock time, or None for a gap. A ValueError's text is worded to follow the cell."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = cell.astype("datetime64[us]" if isinstance(cell, np.datetime64) else "timedelta64[us]").item()
    if cell is None or str(cell).strip().casefold() in ("", "nan", "nat", "<na>"):
        return None
    if isinstance(cell, dt.datetime | dt.timedelta):
        return cell
    text = cell.isoformat() if isinstance(cell, dt.date | dt.time) else str(cell).strip()
    if date_format and not isinstance(cell, dt.date | dt.time):
        text = text if isinstance(cell, str) else text.removesuffix(".0")  # a column with a gap holds floats
        try:
            read = dt.datetime.strptime(text, date_format)
        except ValueError:
            raise ValueError(f"which does not fit date_format = {date_format!r}; mend the one or the other") from None
        return read if re.search("%[djmbBYycxG]", date_format) else read - dt.datetime(1900, 1, 1, tzinfo=read.tzinfo)
    if clock := _CLOCK.fullmatch(text):
        return _since_midnight(clock)
    try:
        if re.match("[0-9]{4}-[0-9]{2}-[0-9]{2}(?![0-9])", text) and not text.lower().endswith("m"):
            return dt.datetime.fromisoformat(text)
    except ValueError:
        pass
    return _written_date(text, day_first)


def elapsed(
    times: Sequence[Moment | None], lines: Sequence[int], origin: Moment | str | None, unit: str
) -> NDArray[np.float64]:
    """Return the elapsed times, with NaN for a gap."""
    known = [(each, line) for each, line in zip(times, lines, strict=True) if each is not None]
    kinds = {_kind(each): line for each, line in reversed(known)}
    if len(kinds) > 1:
        listed = " and ".join(f"{kind} in line {line}" for kind, line in kinds.items())
        raise TableError(f"has {listed}; write them all in one way")
    values: list[Any] = [each for each, _ in known]
    if _CLOCK_TIME in kinds:
        for before, (now, line) in zip(values, known[1:], strict=False):
            if before - now > dt.timedelta(hours=12) and before < dt.timedelta(days=1):
                raise TableError(f"has clock times that seem to pass midnight in line {line}; give them their dates")
    elif origin is None and known:
        raise TableError(f'has dates; say when the simulation begins, as in origin = "{min(values)}" or "{FIRST}"')
    start: Any = min(values, default=None) if origin == FIRST else origin or dt.timedelta()
    if known and _kind(start) not in kinds:
        raise TableError(
            f"has {next(iter(kinds))} in line {known[0][1]}, but origin is {_kind(start)}; write both alike"
        )
    return np.array([np.nan if each is None else _seconds(each, start) / SECONDS[unit] for each in times])


_CLOCK_TIME = "a clock time"


def _kind(time: Moment) -> str:
    return _CLOCK_TIME if isinstance(time, dt.timedelta) else "a date with a time zone" if time.tzinfo else "a date"


def _seconds(time: Any, start: Any) -> float:
    """Return the seconds from `start` to `time`, by UTC, since a zone's clocks may have been put forward meanwhile."""
    if getattr(time, "tzinfo", None):
        time, start = time.astimezone(dt.UTC), start.astimezone(dt.UTC)
    return float((time - start).total_seconds())


def _refuse_half_converted(cells: Sequence[Any], lines: Sequence[int]) -> None:
    """Raise TableError if a spreadsheet has converted only some of the dates.

    One that expects the month first makes the third of May of 05/03, and leaves 13/03 a text.
    """
    kinds: dict[bool, str] = {}
    for cell, line in zip(cells, lines, strict=True):
        if date := _DATE.fullmatch(str(cell).strip()):
            kinds.setdefault(len(date[1]) == 4, f"{str(cell)!r} in line {line}")
    if len(kinds) > 1:
        raise TableError(
            f"has {kinds[True]}, but the text {kinds[False]}. A spreadsheet that converts only some dates has mistaken "
            "the order of their day and month; import the column again as text, and write all dates in one way"
        )


def _since_midnight(clock: re.Match[str]) -> dt.timedelta:
    days, hours, minutes, seconds = (float((each or "0").replace(",", ".")) for each in clock.groups()[:4])
    if max(minutes, seconds) > 60 or (clock[5] and hours > 12):
        raise ValueError("which is no time; mend it")
    hours = hours % 12 + 12 * (clock[5].lower() == "p") if clock[5] else hours
    return dt.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)


def _written_date(text: str, day_first: bool | None) -> dt.datetime:
    date = _DATE.fullmatch(text)
    clock = _CLOCK.fullmatch(date[5] or "0:00") if date else None
    if not date or not clock or 4 not in (len(date[1]), len(date[4])):
        raise ValueError('which is no date such as 2024-03-01 12:30; mend it, or give date_format, as in "%d %b %Y"')
    first, middle, last = int(date[1]), int(date[3]), int(date[4])
    if len(date[1]) < 4 and date[2] != "." and day_first is None:
        raise ValueError('whose day and month may be in either order; give date_format, as in "%d/%m/%Y" or "%m/%d/%Y"')
    is_day_first = day_first or date[2] == "."
    parts = (
        (first, middle, last) if len(date[1]) == 4 else (last, middle, first) if is_day_first else (last, first, middle)
    )
    try:
        return dt.datetime(*parts) + _since_midnight(clock)
    except ValueError:
        raise ValueError("which is no date; mend it") from None


def _day_comes_first(texts: Sequence[str]) -> bool | None:
    """Tell whether the day comes before the month in these dates, or return None unless a number over 12 shows it."""
    dates = [date for text in texts if (date := _DATE.fullmatch(text.strip())) and len(date[1]) < 4]
    first, second = (any(int(date[group]) > 12 for date in dates) for group in (1, 3))
    return first if first != second else None
