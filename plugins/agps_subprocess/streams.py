"""The files in a run's folder that take what its steps print."""

import re
from typing import NamedTuple, Self

STDOUT, STDERR = "agps-stdout.txt", "agps-stderr.txt"


class Streams(NamedTuple):
    stdout: str
    stderr: str

    @classmethod
    def of_steps(cls, count: int) -> list[Self]:
        earlier = [cls(f"agps-stdout-{step}.txt", f"agps-stderr-{step}.txt") for step in range(1, count)]
        return [*earlier, cls(STDOUT, STDERR)]


def is_stream(file: str) -> bool:
    return bool(re.fullmatch(r"agps-std(?:in|out|err)(?:-[0-9]+)?\.\w+", file))


def spoken(file: str) -> str:
    """A file's name in a message."""
    if found := re.fullmatch(r"agps-stdout(?:-([0-9]+))?\.txt", file):
        return "standard output" + f" of step {found[1]}" * bool(found[1])
    return file
