"""A simulation's outputs as the JSON of a reply, and as a line for the log."""

import json
import math
from typing import Any

from agps.outputs import Array, Outputs, is_array

CHUNK = 10_000  # numbers that are written at a time, since no other thread can run meanwhile


def encode_outputs(outputs: Outputs) -> bytes:
    """With all the digits. JSON has no words for NaN and the infinities, so they become texts."""
    members = (
        f"{json.dumps(name)}: {_array(value) if is_array(value) else json.dumps(_plain(value))}"
        for name, value in outputs.items()
    )
    return f"{{{', '.join(members)}}}".encode()


def summary_of(outputs: Outputs) -> str:
    return " ".join(
        f"{name}=({value.size} numbers)" if is_array(value) else f"{name}={value:.10g}"
        for name, value in outputs.items()
    )


def _array(array: Array) -> str:
    chunks = (array[start : start + CHUNK].tolist() for start in range(0, array.size, CHUNK))
    texts = (json.dumps(list(map(_plain, chunk)), separators=(",", ":"))[1:-1] for chunk in chunks)
    return f"[{','.join(texts)}]"


def _plain(number: float) -> Any:
    return number if math.isfinite(number) else str(number)
