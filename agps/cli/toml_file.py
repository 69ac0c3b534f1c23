"""Reads a TOML file however it was saved."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from agps.cli.toml_hints import explain
from agps.errors import ProblemError
from agps.problem.reading import checks
from agps.text import detect_encoding

MAX_BYTES = 8 * 2**20


def read_text(path: Path) -> str:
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
    return re.sub(r"\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def parse(text: str) -> dict[str, Any]:
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ProblemError(f"is not valid TOML: {explain(text, error)}") from error
    except (RecursionError, ValueError) as error:
        raise ProblemError("is nested too deeply, or holds an overlong number") from error
    # Which code page a stray byte is from cannot be known. In a comment that does not matter.
    for part in json.dumps(table, ensure_ascii=False, default=str).split('"'):
        if re.search("[\udc80-\udcff]", part):
            unclear = checks.shown(part.encode(errors="replace").decode())
            raise ProblemError(f"is not UTF-8, so {unclear} is unclear; save it as UTF-8")
    return table
