"""Reads a number, or a list of numbers, from JSON."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from agps.plugin import checks
from agps_subprocess import scanning
from agps_subprocess.scanning import Finding, TooManyError, UnreadableError

MAX_CHARACTERS = 128 * 2**20  # JSON has to be read whole


def find(path: Path, key: str | None, most: int) -> Finding:
    """Without a key, the whole of it is the value."""
    text = scanning.beginning(path, MAX_CHARACTERS)
    if len(text) > MAX_CHARACTERS:
        raise UnreadableError(f"is over the {MAX_CHARACTERS // 2**20} MiB of JSON that agps reads")
    if key is None and text.count(",") >= most:  # before the parsing takes many times the text's memory
        raise TooManyError
    value, start = _parse(text, path)
    last = ""
    for last in [] if key is None else [key] if isinstance(value, dict) and key in value else key.split("."):
        try:
            value = value[int(last)] if isinstance(value, list) else value[last]
        except (LookupError, TypeError, ValueError):
            hint = f"; {checks.suggestion(last, value)}" if isinstance(value, dict) else ""
            raise UnreadableError(f"has no JSON key {key!r}{hint}") from None
    where = "" if key is None else f" at the JSON key {key!r}"
    if isinstance(value, list) and len(value) > most:
        raise TooManyError
    items = value if isinstance(value, list) and value else [value]
    if set(map(type, items)) != {float}:
        wrong = next(item for item in items if type(item) is not float)
        within = " in the list" * (items is value)
        raise UnreadableError(f"has {checks.shown(wrong)}{within}{where}, which is not a number")
    offset = text.find(f'"{last}"', start) if text.count(f'"{last}"', start) == 1 else start
    shown = checks.shown(value) if key is None else f"{key}: {checks.shown(value)}"
    return Finding(np.array(value) if items is value else value, path, offset, shown)


def _parse(text: str, path: Path) -> tuple[Any, int]:
    """The whole text, or its last line, which is where a program that also logs puts it. And where that begins."""
    for start in dict.fromkeys([0, text.rstrip().rfind("\n") + 1]):
        try:
            return json.loads(text[start:], parse_int=float), start
        except (ValueError, RecursionError):
            continue
    raise UnreadableError(f"is not JSON{scanning.ending(path)}")
