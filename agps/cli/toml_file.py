"""This module reads a TOML file however it was saved, and turns the parser's errors into likely fixes."""

import json
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from agps.errors import ProblemError
from agps.problem.reading import checks
from agps.text import detect_encoding

MAX_BYTES = 8 * 2**20
REACH = 100  # characters on each side of a fault that are looked at and shown

_TEXT_OR_COMMENT = re.compile(r""""(?:[^"\\]|\\.)*+"?|'[^']*+'?|#.*""")
_DOTTED_KEY = re.compile(r"(?<![\w.-])[\w-]++(?:\.[\w-]++)++(?=\s*+[=\]])")
_VALUE = r"(?<=[=\[,])(?<!^\[)\s*"
_NUMBER = r"[-+]?(?:\d[\d_]*\.?\d*|\.\d+)"
_END = r"(?=\s*(?:[,}\]]|$))"

# The first that matches at the fault is taken. They see each quoted text as a run of `~`.
HINTS = {
    r"[“”‘’„«»].*": "use straight quotes",
    r"[\u00a0\u202f\u200b\u2212\u2013]": "it holds a no-break space or a typographic minus; type the plain character",
    r"(?:^|(?<=[\s\d\"'}\]]))(?:;|//).*|^\s*[%!].*": "start a comment with #, and end no line with a semicolon",
    r"^\s*```.*": "this is the fence of a Markdown block; keep only the lines within it",
    r"^\s*(?:<{7}|={7}|>{7})": "this is the mark of a merge conflict; keep one version",
    r"(?:^|(?<=[{,]))\s*[\w\"~-]+\s*(?::=?|==)": "write = between a key and its value",
    r"=\s*[-+]?\d+,\d[\d,.eE+-]*\s*": "write decimals with a point, and no commas within a number",
    rf"{_VALUE}{_NUMBER}[dDqQ][-+]?\d+": "write the exponent with an e, as in 1e-6",
    rf"{_VALUE}[-+]?(?:\.\d+|\d+\.(?=[eE][-+\d]|\W|$))": "write a digit on both sides of the point, as in 0.5 or 5.0",
    rf"{_VALUE}[-+]?0\d+(?![\d:-])": "write the number without leading zeros",
    rf"{_VALUE}{_NUMBER}\s*%": 'write a percentage as a fraction, or for the accuracy in quotes, as in "0.1%"',
    rf"{_VALUE}{_NUMBER}(?:[eE][-+]?\d+)?\s*(?:[*/^×·+-]|x\s*\d)[^,}}\]]*": (
        "TOML does no arithmetic; write the number itself, as in 0.25 or 1e-6"
    ),
    rf"{_VALUE}{_NUMBER}(?:[eE][-+]?\d+)?\s*(?:[^\W\d]|°)[\w/^]*{_END}": (
        "a number takes no suffix or unit; write it plainly, such as 10e3 for 10k, or put text in quotes"
    ),
    rf"{_VALUE}(?i:\.?(?:true|false)\.?|yes|no|on|off){_END}": "write true or false, in lower case",
    rf"{_VALUE}(?i:none|null|nil){_END}": "TOML has no empty value; leave the key out",
    rf"{_VALUE}[-+]?(?i:(?:np\.|math\.)?inf(?:inity)?|∞){_END}": "write inf or -inf, or leave an open bound out",
    r"=\s*\(": "write a list in [square brackets], and no arithmetic",
    r"=\s*(?=[,}]|$)": "give the key a value, or leave it out",
    r",\s*}": "leave out the comma before the closing brace",
    r"\{[^{}]*$": "close the brace on this line; a { table } cannot go on to the next",
    r"(?<=[\w\"'\]}])\s+[\w-]+\s*=(?=.*})": "put a comma between the entries",
    r"(?<=[\"'\d])\s+[-\"'\d](?=.*\])": "put a comma between the entries",
    r"\"~*\"[^\s,=.}\]]": "a text with double quotes inside it goes in 'single quotes'",
    rf"{_VALUE}(?:\{{\{{|[^\W\d]|[./~$]|-+[a-z])[^,=}}\]]*+(?!=)": "put text in quotes",
}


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


def explain(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Return the message for a syntax error: where it is, the fix if one is known, and the line."""
    reason, _, place = str(error).rpartition(" (at ")
    lines = text.rstrip().split("\n")
    if found := re.match(r"line (\d+), column (\d+)", place):
        number, column = min(int(found[1]), len(lines)), int(found[2]) - 1
    else:  # the parser has looked for a closing 'quote' up to the end
        unclosed = (at for at, line in enumerate(lines, 1) if reason == 'Expected "\'"' and _is_unclosed(line))
        number = next(unclosed, len(lines))
        column = len(lines[number - 1])
    line = lines[number - 1]
    start = max(column - REACH, 0)
    near = slice(start, column + REACH)
    hint = _by_reason(reason, bool(found)) or _by_spelling(_masked(line)[near], column - start) or reason
    return f"line {number}, column {column + 1}: {hint}\n    {line[near]}"


def dot_hint(text: str, message: str) -> str:
    """Return an ending for a message about a key that may be the second half of a name with a dot in it."""
    for parts in _dotted_keys(text):
        if repr(parts[1]) in message and parts[0] in message:
            name = ".".join(parts)
            return f'\n    A bare dot makes a table. If {name} is one name, put it in quotes: "{name}"'
    return ""


def backslash_hint(text: str, message: str) -> str:
    """Return an ending for a message about a path whose backslash TOML has read as an escape, as in "bin\\run.bat"."""
    for quoted in (part for part in _TEXT_OR_COMMENT.findall(text) if part[0] == '"'):
        for folder, letter, name in re.findall(r"([\w.]+|\w:)\\([bfnrt])([\w.]*)", quoted):
            sign = json.loads(f'"\\{letter}"')
            if any(folder + each + name in message for each in (sign, repr(sign)[1:-1])):
                return f"\n    In double quotes, \\{letter} is a control character. Write the path in 'single quotes'"
    return ""


def _dotted_keys(text: str) -> Iterator[list[str]]:
    for line in text.split("\n"):
        for key in _DOTTED_KEY.findall(_masked(line)):
            parts = key.split(".")
            parts = parts[parts[0] in ("variables", "precision", "derived", "evaluator", "options") :]
            if len(parts) > 1 and parts[1] not in ("start", "lower", "upper") and not parts[0].lstrip("-").isdigit():
                yield parts


def _masked(line: str) -> str:
    def mask(found: re.Match[str]) -> str:
        part = found[0]
        return "" if part[0] == "#" else part[0] + "~" * (len(part) - 2) + part[0] * (len(part) > 1)

    return _TEXT_OR_COMMENT.sub(mask, line)


def _is_unclosed(line: str) -> bool:
    return any(part[0] == "'" and part.count("'") == 1 for part in _TEXT_OR_COMMENT.findall(line))


def _by_reason(reason: str, has_line: bool) -> str | None:
    if re.match("Unescaped|Invalid hex|Escaped character", reason):
        return "write a path or a regex with backslashes in 'single quotes', or a path with /"
    if re.match("Cannot (overwrite|declare|redefine|mutate)|Duplicate", reason):
        return "this key or section is given twice; keep one, or write [[constraints]] for each of several constraints"
    if re.match(r"Unterminated|Illegal character '\\n'|Found invalid character '\\n'|Expected \"'", reason):
        return "a text lacks its closing quote; add it"
    if not has_line and reason == "Unclosed array":
        return "a list lacks its closing bracket; add it"
    return None


def _by_spelling(line: str, column: int) -> str | None:
    for pattern, hint in HINTS.items():
        if any(found.start() <= column <= found.end() for found in re.finditer(pattern, line)):
            return hint
    for found in re.finditer(r"(?:^|[{,]|^\s*\[(?:\w+\.)?)\s*([^\s={,\"'\[][^={,\"']*?)\s*(?:=|\]\s*$)", line):
        if found.start(1) <= column < found.end(1) and not re.fullmatch(r"[\w.-]+", found[1], re.ASCII):
            return f'a name with anything but A to Z, digits, _ and - needs quotes: "{found[1]}"'
    return None
