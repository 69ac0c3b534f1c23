"""This module shows a log as a terminal would: with no colours or invisible characters, and backspaces carried out.

Whatever moves the cursor to another line, or to the start of this one, begins a new line, so no result is lost.
"""

import re
from collections.abc import Iterable, Iterator

SEAM = "\ufffd"  # stands where two pieces of text would join into a number that nobody printed
HELD = 4096  # the end of an overlong line that a later backspace can still reach
_ERASE = "\x18"  # stands for "erase to the end of the line" until the backspaces are carried out
_ESCAPE = re.compile(
    r"(?:\x1b\[|\x9b(?=[0-9;]*m))(?P<count>[0-9]{0,4})[0-?]{0,200}[ -/]?(?P<action>[@-~])"
    r"|\x1b\][^\x07\x1b\n]{0,2000}(?:\x07|\x1b\\)|\x1b[ -/]?[0-Z\\^-~]"
)
_ASCII_CONTROLS = "".join(map(chr, [*range(9), 11, 12, *range(14, 32), 127]))
_HIDDEN = re.compile("[\0-\x07\x0e-\x17\x19\x1a\x7f\u061c\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufeff]+")
_IN_A_NUMBER = frozenset("0123456789.")


def shown(text: str) -> str:
    if text.isascii() and not any(control in text for control in _ASCII_CONTROLS):  # far quicker than a regex
        return text
    text = _without_escapes(text)
    if "\b" in text:
        text = "\n".join(_overprinted(line) if "\b" in line else line for line in text.split("\n"))
    return text.replace(_ERASE, "")


def shown_in_blocks(blocks: Iterable[str]) -> Iterator[str]:
    """Yield what `shown` gives for a text that comes in pieces. They are cut anew, at line ends where there are any."""
    held = ""
    for block in blocks:
        lines, newline, held = (held + block).rpartition("\n")
        if newline:
            yield shown(lines + newline)
        elif len(held) > 4 * HELD:
            settled, held = _split_long_line(held)
            yield settled
    yield shown(held)


def _split_long_line(line: str) -> tuple[str, str]:
    """Return what is final, as it is shown, and a short text that has the same effect as the rest."""
    cut = len(line) - 1
    if (escape := line.rfind("\x1b", -HELD)) >= 0:  # it may be incomplete, or end one that began before it
        opened = line.rfind("\x1b]", max(escape - HELD, 0), escape)
        cut = opened if opened >= 0 and "\x07" not in line[opened:escape] else escape
    settled, newline, last = _without_escapes(line[:cut]).rpartition("\n")
    cells, cursor, written = _typed(last)
    text, keep = "".join(cells), max(cursor - HELD, 0)
    ends_in_nul = _ESCAPE.sub(_effect, line[-2 * HELD : cut]).endswith("\0")
    retyped = "\b" + text[cursor - 1] if 0 < written == cursor < len(text) else ""  # as a neighbour for a NUL
    rest = text[keep:] + "\b" * (len(text) - cursor) + retyped + "\0" * ends_in_nul
    return shown(settled + newline) + text[:keep], rest + line[cut:]


def _without_escapes(text: str) -> str:
    text = _ESCAPE.sub(_effect, text).replace("\f", "\n").replace("\v", "\n")

    def hide(found: re.Match[str]) -> str:
        # NUL pads text, but it also parts fields.
        neighbours = text[found.start() - 1 : found.start()], text[found.end() : found.end() + 1]
        return SEAM if "\0" in found[0] and _IN_A_NUMBER.issuperset(neighbours) else ""

    return _HIDDEN.sub(hide, text)


def _effect(escape: re.Match[str]) -> str:
    action, count = escape["action"] or "", int(escape["count"] or 0)
    if action == "D":
        return "\b" * min(count or 1, 200)
    if action == "C" or (action == "G" and count > 1):
        return " "
    if action == "K":
        return "\n" if count else _ERASE
    return "\n" if (action and action in "ABEFGHdfu") or escape[0] == "\x1b8" else ""


def _typed(line: str) -> tuple[list[str], int, int]:
    """Return the characters on the screen, the cursor, and where the latest writing ended."""
    cells: list[str] = []
    cursor = written = 0
    for piece in re.findall(f"\b+|{_ERASE}|[^\b{_ERASE}]+", line):
        if piece == _ERASE:
            del cells[cursor:]
        elif piece[0] == "\b":
            cursor = max(cursor - len(piece), 0)
        else:
            cells[cursor : cursor + len(piece)] = piece
            written = cursor = cursor + len(piece)
    return cells, cursor, written


def _overprinted(line: str) -> str:
    cells, _, written = _typed(line)
    # 1.5 over 12.345 shows as 1.5345. Whether the old digits were meant to stay, nobody can tell.
    if 0 < written < len(cells) and cells[written - 1] in _IN_A_NUMBER and not cells[written].isspace():
        cells.insert(written, SEAM)
    return "".join(cells)
