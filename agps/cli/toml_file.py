"""Reads a TOML file however it was saved."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from agps.errors import ProblemError
from agps.text import detect_encoding

MAX_BYTES = 8 * 2**20
HINTS = {
    r"[“”‘’]": "use straight quotes",
    r'"[^"]*\\[^"]*"': "write a path with backslashes in 'single quotes', or with /",
    r"=\s*[-+]?\d+,\d": "write decimals with a point",
    r"=\s*[-+]?(\.\d|\d+\.(?!\d))": "write a digit on both sides of the point, as in 0.5 or 5.0",
    r"\b(True|False)\b": "write true or false in lower case",
    r"\u00a0|\u2212": "it holds a no-break space or a typographic minus; type the plain character",
    r"=\s*[A-Za-z]": "put text in quotes",
}


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ProblemError(f"cannot be read: {error.strerror}; give the path of a problem file") from error
    if len(data) > MAX_BYTES:
        raise ProblemError(f"is larger than the {MAX_BYTES // 2**20} MiB that a problem file may have")
    try:
        text = data.decode(detect_encoding(data), "surrogateescape")
    except UnicodeDecodeError as error:
        raise ProblemError(f"is not valid {error.encoding}; save it as UTF-8") from error
    text = re.sub(r"\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ProblemError(f"is not valid TOML: {error}{_culprit(text, str(error))}") from error
    except (RecursionError, ValueError) as error:
        raise ProblemError("is nested too deeply, or holds an overlong number") from error
    # Which code page a stray byte is from cannot be known. In a comment that does not matter.
    if stray := re.search('[^"]*[\udc80-\udcff][^"]*', json.dumps(table, ensure_ascii=False, default=str)):
        raise ProblemError(
            f"is not UTF-8, so {stray[0].encode(errors='replace').decode()!r} is unclear; save it as UTF-8"
        )
    return table


def _culprit(text: str, message: str) -> str:
    place = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1][:200] if place else ""
    hint = next((f"; {hint}" for pattern, hint in HINTS.items() if re.search(pattern, line)), "")
    return f"{hint}\n    {line}" if line else ""
