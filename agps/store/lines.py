"""This module writes and reads records as lines of strict JSON that end in their own checksum."""

import json
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

CHECKSUM = b',"crc":"%08x"}'
CHECKSUM_LENGTH = len(CHECKSUM % 0)


def plain(value: Any) -> Any:
    """Return a value as JSON can hold it. NaN and the infinities become text, which `float` reads back."""
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
    return plain(value.tolist()) if isinstance(value, np.ndarray | np.generic) else str(value)


def encode(record: Mapping[str, Any]) -> bytes:
    body = json.dumps(plain(record), separators=(",", ":"), allow_nan=False)[:-1].encode()
    return body + CHECKSUM % zlib.crc32(body)


def decode(line: bytes) -> dict[str, Any] | None:
    """Return a line's record, or None if it is damaged. What an editor or a crash adds round a line is no damage."""
    line = line.removeprefix(b"\xef\xbb\xbf").strip(b"\x00 \t\r\n")
    body = line[:-CHECKSUM_LENGTH]
    if not body or line[-CHECKSUM_LENGTH:] != CHECKSUM % zlib.crc32(body):
        return None
    record: dict[str, Any] = json.loads(body + b"}")
    return record
