"""How a line parts into cells, and the lines that hold none."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

from agps.tables.cells import Kind, is_numeric, kind_of

BLANKS = " "  # as a separator: any run of white space
Span = tuple[int, int]

PAGE_MARK = re.compile(r"\f|(?i:\bpage\b[ .:#]*(?:no\.? *)?[0-9]+(?: *(?:of|/) *[0-9]+)?|\bcont(?:inued\b|'?d\b|\.))")
TOUCHING = re.compile(r"(?<=[0-9.])(?=[-+][0-9]*\.[0-9])|(?<=[EDe][-+][0-9]{2})(?=[0-9]\.[0-9])")
"""Where one of Fortran's full fields ends and the next begins."""
_SEAM = re.compile(rf"{TOUCHING.pattern}|(?<=[^*])(?=\*\*)|(?<=\*\*)(?=[^*])|(?<=[0-9])(?=-?(?:NaN|Inf))")
_TOKEN = re.compile(r'"[^"]*"|\S*\.[0-9]+[ED] [0-9]{2}(?![0-9.])\S*|(?:\S|(?<=[0-9])[\u00a0\u2009\u202f](?=[0-9]{3}))+')
_BARS = str.maketrans("│┃║", "|||")
_EMPTY = re.compile(r'(?:[\s,;|]|""(?=[,;\t])|(?<=[,;\t])"")*')
_RULE = re.compile(r"[-=_~*#+:.|,;\s\u2500-\u257f]+")


def is_blank(line: str) -> bool:
    return bool(_EMPTY.fullmatch(line))


def is_rule(line: str) -> bool:
    """A row of ***** is none, but overflowed fields. Nor are the dots for rows that were left out."""
    return bool(_RULE.fullmatch(line)) and not is_left_out(line) and not re.fullmatch(r"[\s*]+", line)


def is_left_out(line: str) -> bool:
    return len(line) < 2000 and all(set(word) <= set(".…⋮") and len(word) < 4 for word in line.split() or ["x"])


def is_comment(line: str) -> bool:
    return bool(re.match(r"\s*(?:#(?!#|N/A|[A-Z/0]+[!?])|[%!]|//)", line))


def separator_of(line: str) -> str | None:
    """The first that parts this line into cells of which one is a number, and none is several."""
    for separator in (";", "\t", "|", ",", BLANKS):
        if separator == BLANKS or separator in line.translate(_BARS):
            cells = split(line, separator)
            is_parted = separator == BLANKS or (
                (len(cells) > 1 or separator == "|")
                and (not any(_is_several(cell, separator) for cell in cells) or _parts_a_word(line, separator))
            )
            if is_parted and any(map(is_numeric, cells)):
                return separator
            if is_parted and separator == ";":  # a header such as "load 1;load 2"
                return None
    return None


def _parts_a_word(line: str, separator: str) -> bool:
    """As in 1,0.5,2, which blanks alone would leave as text."""
    return any(not is_numeric(word) and sum(map(is_numeric, word.split(separator))) > 1 for word in line.split())


def _is_several(cell: str, separator: str) -> bool:
    if len(words := cell.split()) < 2 or (separator != "," and is_numeric(cell)):
        return False
    return sum(map(is_numeric, words)) > len(words) / 2 or ("  " in cell and is_numeric(words[-1]))


def split(line: str, separator: str) -> list[str]:
    if separator == BLANKS:
        return [line[start:end].strip('"') for start, end in spans(line)]
    if separator == "|":
        line = line.translate(_BARS).strip().removeprefix("|").removesuffix("|")
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def spans(line: str) -> list[Span]:
    """Of the cells between blanks. Numbers that touch are parted where their form shows how."""
    found: list[Span] = []
    for token in _TOKEN.finditer(line):
        if text := token[0].rstrip(",;|"):
            seams = [] if is_numeric(text) else [seam.start() for seam in _SEAM.finditer(text)]
            pieces = list(pairwise([0, *seams, len(text)]))
            if seams and not all(is_numeric(text[start:end]) for start, end in pieces):
                pieces = [(0, len(text))]
            found += [(token.start() + start, token.start() + end) for start, end in pieces]
    return found


def cut_like(line: str, model: str) -> list[str] | None:
    """The cells of a line whose fixed-width fields touch, by those of a row in which they do not."""
    edges = [0, *(end for _, end in spans(model))]
    if len(line.rstrip()) != edges[-1]:
        return None
    pairs = [(line[start:end], model[start:end]) for start, end in pairwise(edges)]
    for ours, theirs in pairs:
        kind = kind_of(ours.lstrip())
        is_in_line = kind is Kind.NUMBER and (ours.find(".") == theirs.find(".") or ours[-1].isalpha())
        if is_numeric(theirs.strip()) and not is_in_line and kind is not Kind.NO_VALUE:
            return None
    return [ours.strip() for ours, _ in pairs]


def filled(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells if cell]


def is_mostly_numbers(cells: Sequence[str]) -> bool:
    return 2 * sum(map(is_numeric, cells)) > len(filled(cells))


def starts_with_a_number(cells: Sequence[str]) -> bool:
    return is_numeric(next(filter(None, cells), ""))


def records(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Numbered lines, with those joined that a quoted cell spans."""
    for number, line in lines:
        held = [(number, line)]
        if '"' in line and line.count('"') % 2 and re.search(r'(?:^|[,;\t])"(?:[^"]|"")*$', line):
            while len(held) < 20 and (following := next(lines, None)):
                held.append(following)
                if following[1].count('"') % 2:
                    held = [(number, " ".join(text for _, text in held))]
                    break
        yield from held
