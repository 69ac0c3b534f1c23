"""This module parts a line into cells, tells what a cell holds, and reads the numbers in a column of cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from enum import Enum
from itertools import chain, islice, pairwise, takewhile

import numpy as np
from numpy.typing import NDArray

from agps.tables.dialect import BLANKS, Dialect, TableError

Span = tuple[int, int]

_BLANKS = "'’ \u00a0\u2009\u202f"  # all of which can only part thousands
_NUMBER = re.compile(
    rf"""[-+−]?(?:
      (?:[0-9]+(?:\.[0-9]*|,[0-9]+)?|[.,][0-9]+) (?:[eEdDqQ][-+−]?[0-9]+|[ED][ ][0-9]{{2}})?
    | [0-9]?\.[0-9]+[-+][0-9]{{3}}  # Fortran drops the E of a long exponent
    | [1-9][0-9]{{0,2}}(?P<mark>[,.{_BLANKS}])[0-9]{{3}}(?:(?P=mark)[0-9]{{3}})*(?:(?!(?P=mark))[.,][0-9]+)?
    | [1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}}(?:\.[0-9]+)?  # as in India
    | (?i:nan|inf(?:inity)?)
    )""",
    re.VERBOSE,
)
_NO_VALUE = re.compile(r"[*#]{2,}|(?i:n/?a|null|none|<na>|-?nan\(\w*\))|#[A-Z][A-Z/0]*[!?]?|-?1\.#\w+")
_TYPED_GAP = re.compile(r"[-–—?.]+|#\S+[!?]|(?i:n\.? ?[ad]\.?|nat|missing|#n[/.]?[abdv])")
is_plain = re.compile(r" *[-+]?[0-9]++(?:\.[0-9]*+|,[0-9]++)?(?:[eEdD][-+]?[0-9]++)? *").fullmatch
"""A quicker test, which most numbers pass."""

_NUMBER_LIKE = re.compile(r"[(\[<>~≈]?[-+−–]?[$€£]?\.?[0-9]\S*(?: [^\W\d]{1,4}| %)?")
is_date_or_time = re.compile(r"\[?(?:[0-9]{1,4}([-./])[0-9]{1,2}\1[0-9]{2}|[0-9]{1,2}:[0-9]{2})").match
_EITHER = re.compile(r"[-+−]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # 1,234 may be about one, or about a thousand
_FORM = str.maketrans("23456789", "11111111")
_FOR_FLOAT = str.maketrans("dDqQ−", "eeee-", _BLANKS)
PAGE_MARK = re.compile(r"\f|(?i:\bpage\b[ .:#]*(?:no\.? *)?[0-9]+(?: *(?:of|/) *[0-9]+)?|\bcont(?:inued\b|'?d\b|\.))")
TOUCHING = re.compile(r"(?<=[0-9.])(?=[-+][0-9]*\.[0-9])|(?<=[EDe][-+][0-9]{2})(?=[0-9]\.[0-9])")
"""Where one of Fortran's full fields ends and the next begins."""
_SEAM = re.compile(rf"{TOUCHING.pattern}|(?<=[^*])(?=\*\*)|(?<=\*\*)(?=[^*])|(?<=[0-9])(?=-?(?:NaN|Inf))")
_TOKEN = re.compile(r'"[^"]*"|\S*\.[0-9]+[ED] [0-9]{2}(?![0-9.])\S*|(?:\S|(?<=[0-9])[\u00a0\u2009\u202f](?=[0-9]{3}))+')
_BARS = str.maketrans("│┃║", "|||")
_EMPTY = re.compile(r'(?:[\s,;|]|""(?=[,;\t])|(?<=[,;\t])"")*')
_RULE = re.compile(r"[-=_~*#+:.|,;\s\u2500-\u257f]+")
_COMMENT = re.compile(r"\s*(?:#(?!#|N/A|[A-Z/0]+[!?]|(?:N[/.]?[ABDV]|\S+[!?])(?:[,;\t]|\s+[-+0-9#]|$))|[%!]|//)")
_VECTOR = re.compile(r"(?<!\S)[(\[]+[-+.0-9]\S*(?: +[^\s()\[\]]+)+[)\]]")
_NO_BRACKETS = str.maketrans("()[]", "    ")
SUMMARY = re.compile(r"(?i:(?:grand |sub)?totals?|sum|mean|average|avg|median|std\.? ?(?:dev\.?)?|min|max|count):?")


class SheetRow(str):
    """A SheetRow is a line of a workbook, whose cells need no parting."""

    cells: list[str]
    names: list[str]  # the same, with a merged cell's text in each of its columns


class Kind(Enum):
    EMPTY = "empty"
    NUMBER = "number"
    NO_VALUE = "no value"  # it stands where a number should, as ***** does
    TEXT = "text"


def kind_of(cell: str) -> Kind:
    if _NUMBER.fullmatch(cell):
        return Kind.NUMBER
    return Kind.NO_VALUE if _NO_VALUE.fullmatch(cell) else Kind.TEXT if cell else Kind.EMPTY


def typed_kind(cell: str) -> Kind:
    """Return a cell's kind as `kind_of` does, but know the marks that people type for a missing value."""
    found = Kind.NUMBER if is_plain(cell) else kind_of(cell)
    return Kind.NO_VALUE if found is Kind.TEXT and _TYPED_GAP.fullmatch(cell) else found


def is_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NO_VALUE.fullmatch(cell))


def is_like_a_number(cell: str) -> bool:
    """Tell whether a cell looks like a number, even one that cannot be read, such as 40.n, 12% or <0.01."""
    return is_numeric(cell) or bool(_NUMBER_LIKE.fullmatch(cell) and not is_date_or_time(cell))


def rough_value(cell: str) -> float:
    """Return a cell's value well enough to put rows in order, or NaN for anything but a plain number."""
    return float(cell.replace(",", ".").translate(_FOR_FLOAT)) if is_plain(cell) else np.nan


def numbers(
    blocks: Sequence[str], lines: Sequence[int], neighbours: Sequence[str], dialect: Dialect, by_people: bool
) -> tuple[NDArray[np.float64], str]:
    """Return a column's values, with NaN for the numbers that are `missing`, and its decimal mark.

    Each block holds cells, one to a line. `neighbours` are other cells of the table, which may show the mark.
    `by_people`: whether 1.234 may be over a thousand with no sign of that in its column. A program's never is.
    """
    shown = {_mark_shown_by(cell) for cell in neighbours if _NUMBER.fullmatch(cell)} - {""}
    is_in_doubt = dialect.decimal or dialect.separator == ";" or (by_people and any("," in cell for cell in neighbours))
    mark, values = ".", []
    if is_in_doubt or any("," in block or re.search(r"\.[0-9]{3}\.", block) for block in blocks):
        mark = _decimal_mark(blocks, lines, shown, dialect, by_people)
    for block in blocks:
        text = (block.replace(".", "").replace(",", ".") if mark == "," else block.replace(",", "")).translate(
            _FOR_FLOAT
        )
        try:
            values.append(np.array(text.split("\n"), float))
        except ValueError:
            values.append(np.array(re.sub(r"(?<=[0-9])(?=[-+])", "e", text).split("\n"), float))
    return dialect.masked(np.concatenate(values)), mark


def _decimal_mark(
    blocks: Sequence[str], lines: Sequence[int], nearby: set[str], dialect: Dialect, by_people: bool
) -> str:
    def fault(row: int, text: str) -> TableError:
        cells = chain.from_iterable(block.split("\n") for block in blocks)
        return TableError.at(lines[row], next(islice(cells, row, None)), text)

    forms, count = dict[str, int](), 0  # the first row of each form; they are few, however long the column is
    for block in blocks:
        cells = block.translate(_FORM).split("\n")
        count += len(cells)
        forms = dict(zip(reversed(cells), range(count - 1, -1, -1), strict=False)) | forms
    rows = [(form.strip(), row) for form, row in sorted(forms.items(), key=lambda item: -item[1])]
    shown = {mark: row for form, row in rows if (mark := _mark_shown_by(form))}
    if dialect.decimal:
        if wrong := [row for mark, row in shown.items() if mark != dialect.decimal]:
            raise fault(wrong[0], f'but decimal is "{dialect.decimal}"; mend the one or the other')
        return dialect.decimal
    if len(shown) > 1:
        raise fault(
            max(shown.values()), "but its column has both decimal points and commas; use one of them throughout"
        )
    either = {found[1]: row for form, row in rows if (found := _EITHER.fullmatch(form))}
    if len(known := set(shown) or nearby) == 1 or not either:
        return "," if known == {","} else "."
    # A format with three decimals gives them to every number, and a free one drops the zeros at the end.
    is_mixed = any(form.isdigit() for form, _ in rows) and any(_EITHER.fullmatch(f) and f[-1] == "0" for f, _ in rows)
    # Semicolons come from countries that write 1.234 for over a thousand, and from programs that do not.
    assumed = ({","} if by_people and not nearby else {",", "."}) if dialect.separator == ";" else {"."}
    if len(either) == 1 and not is_mixed and either.keys() <= assumed:
        return next(iter(either))
    fix = 'write it with a point and four decimals, or give decimal = "," or decimal = "."'
    raise fault(min(either.values()), f"whose mark may part decimals or thousands; {fix}")


def _mark_shown_by(cell: str) -> str:
    """Return the decimal mark that a number shows, or "" if it has none or an ambiguous one."""
    point, comma = cell.rfind("."), cell.rfind(",")
    if point == comma or _EITHER.fullmatch(cell):
        return ""
    last, other = (".", ",") if point > comma else (",", ".")
    return other if cell.count(last) > 1 else last


def no_number(cell: str) -> str:
    """Return the words of the error for a row in which this cell is no number."""
    has_suffix = re.fullmatch(r"[-+]?[0-9.]+ ?(?:[^\W\d]+|%)", cell)
    return f"where {cell!r} is no number" + "; let the program print plain numbers, with no suffix" * bool(has_suffix)


def is_blank(line: str) -> bool:
    return bool(_EMPTY.fullmatch(line))


def is_rule(line: str) -> bool:
    """Tell whether a line is a rule. Overflowed fields of ***** are none, nor are the dots for omitted rows."""
    return bool(_RULE.fullmatch(line)) and not is_left_out(line) and not re.fullmatch(r"[\s*]+", line)


def is_drawn(line: str) -> bool:
    """Tell whether a line is a rule that cannot be a row of dashes for missing values."""
    return is_rule(line) and bool(re.search(r"[-=_~*#\u2500-\u257f]{3}", line))


def is_left_out(line: str) -> bool:
    return len(line) < 2000 and all(set(word) <= set(".…⋮") and len(word) < 4 for word in line.split() or ["x"])


def is_comment(line: str) -> bool:
    """Tell whether a line is a comment. A spreadsheet's error, such as #N/A in any language, is none."""
    return bool(_COMMENT.match(line)) and not isinstance(line, SheetRow)


def has_vectors(line: str) -> bool:
    """Tell whether a line is a row of numbers of which some are grouped, as in 0.5 (1 2 3)."""
    words = line.split() if _VECTOR.search(line) else []
    return bool(words) and all(is_numeric(word.strip("()[]")) for word in words)


def separator_of(line: str) -> str | None:
    """Return the first separator that parts this line into cells of which one is a number, and none is several."""
    if has_vectors(line) and not re.search(r"[)\]] *\t\s*[-+.0-9]", line):  # there, the tabs count the columns
        return BLANKS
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
    """Tell whether the separator parts a word such as 1,0.5,2, which blanks alone would leave as text."""
    return any(not is_numeric(word) and sum(map(is_numeric, word.split(separator))) > 1 for word in line.split())


def _is_several(cell: str, separator: str) -> bool:
    if len(words := cell.split()) < 2 or (separator != "," and is_numeric(cell)):
        return False
    return sum(map(is_numeric, words)) > len(words) / 2 or ("  " in cell and is_numeric(words[-1]))


def split(line: str, separator: str) -> list[str]:
    if isinstance(line, SheetRow):
        return line.cells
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
    """Return the spans of the cells between blanks. Numbers that touch are parted where their form shows how."""
    found: list[Span] = []
    for token in _TOKEN.finditer(line.translate(_NO_BRACKETS) if has_vectors(line) else line):
        if text := token[0].rstrip(",;|"):
            seams = [] if is_numeric(text) else [seam.start() for seam in _SEAM.finditer(text)]
            pieces = list(pairwise([0, *seams, len(text)]))
            if seams and not all(is_numeric(text[start:end]) for start, end in pieces):
                pieces = [(0, len(text))]
            found += [(token.start() + start, token.start() + end) for start, end in pieces]
    return found


def cut_like(line: str, model: str) -> list[str] | None:
    """Return the cells of a line whose fixed-width fields touch, by those of a row in which they do not."""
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


def has_number(cells: Sequence[str]) -> bool:
    return any(map(_NUMBER.fullmatch, cells))


def is_mostly_numbers(cells: Sequence[str]) -> bool:
    return 2 * sum(map(is_numeric, cells)) > len(filled(cells))


def starts_with_a_number(cells: Sequence[str]) -> bool:
    return is_numeric(next(filter(None, cells), ""))


def trimmed(cells: list[str]) -> list[str]:
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def is_labelled_like(cells: Sequence[str], row: Sequence[str]) -> bool:
    """Tell whether a line that begins with a word goes on as this row does, with as many decimals."""
    forms = [[len(cell.partition(".")[2]) if is_numeric(cell) else None for cell in each[1:]] for each in (cells, row)]
    return forms[0] == forms[1] and any(forms[0]) and not re.search("[=:]", "".join(cells))


def footer_length(rows: Sequence[Sequence[str]]) -> int:
    """Count the last rows that have a count, then a word where the others have numbers, as "2 WARNINGS 9999" has."""

    def words(row: Sequence[str]) -> set[int]:
        pairs = enumerate(
            zip(row, [*rows[0], ""][: max(len(rows[0]), 2)], strict=False)
        )  # also "4 rows" below one column
        return {
            at
            for at, (ours, usual) in pairs
            if ours[:2].isalpha() and typed_kind(ours) is Kind.TEXT is not typed_kind(usual)
        }

    def is_footer(row: Sequence[str]) -> bool:
        """Tell whether a row is a footer. One that has a number with as many decimals as the first row's is none."""
        decimals = [[len(re.sub(r"^[^.,]*", "", cell)) * is_numeric(cell) for cell in each] for each in (row, rows[0])]
        is_alike = any(ours == usual > 0 for ours, usual in zip(*decimals, strict=False))
        return row[0].isdecimal() and bool(words(row)) and not is_alike

    count = len(list(takewhile(is_footer, rows[:0:-1])))
    return 0 if count and any(words(rows[-1]) & words(row) for row in rows[:-count]) else count


def records(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines, joining those that a quoted cell spans."""
    for number, line in lines:
        held = [(number, line)]
        if '"' in line and line.count('"') % 2 and re.search(r'(?:^|[,;\t])"(?:[^"]|"")*$', line):
            while len(held) < 20 and (following := next(lines, None)):
                held.append(following)
                if following[1].count('"') % 2:
                    held = [(number, " ".join(text for _, text in held))]
                    break
        yield from held
