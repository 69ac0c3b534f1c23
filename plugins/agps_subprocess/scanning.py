"""Searches a simulator's output, of any size and encoding, in bounded memory."""

import re
from collections.abc import Iterator
from pathlib import Path

from agps import EvaluationError
from agps.plugin import as_latin_1, detect_encoding

MAX_OUTPUT_BYTES = 4 * 2**30
BLOCK = 2**18
OVERLAP = 4096  # the longest match, with its surroundings, that is found across the end of a block


def blocks(path: Path, size: int = BLOCK) -> Iterator[str]:
    with path.open("rb") as file:
        head = file.read(400)
        if file.seek(0, 2) > MAX_OUTPUT_BYTES:
            raise EvaluationError(f"{path.name} is larger than the {MAX_OUTPUT_BYTES // 2**30} GiB that agps reads")
    encoding = detect_encoding(head)
    with path.open(encoding=encoding, errors="surrogateescape" if encoding == "utf-8" else "replace") as text:
        while block := text.read(size):
            yield as_latin_1(block).replace("\ufeff", "")


def search(path: Path, pattern: re.Pattern[str], last: bool, needle: str = "") -> re.Match[str] | None:
    """The first or last match. Blocks without `needle` are passed over, which is far quicker than matching."""
    found, window, start = None, "", 0
    source = blocks(path)
    following = next(source, "")
    while following:
        window, following = window + following, next(source, "")
        end = len(window) - OVERLAP if following else len(window)  # what begins later waits for the next block
        resume = end
        for match in pattern.finditer(window, start) if needle in window else ():
            if match.start() >= end:
                break
            if not last:
                return match
            found, resume = match, max(end, match.end())
        cut = max(end - OVERLAP, 0)
        window, start = window[cut:], resume - cut
    return found


def line_of(match: re.Match[str]) -> str:
    before = match.string[max(match.start() - 100, 0) : match.start()].rpartition("\n")[2]
    return (before + match.string[match.start() : match.start() + 200].partition("\n")[0]).strip()


def tail(path: Path, lines: int = 10) -> str:
    with path.open("rb") as file:
        encoding = detect_encoding(file.read(400))
        file.seek(max(file.seek(0, 2) - 2000, 0) // 4 * 4)
        text = file.read().decode(encoding, "surrogateescape" if encoding == "utf-8" else "replace")
    return "\n".join(as_latin_1(text).lstrip("\ufeff").strip().splitlines()[-lines:])
