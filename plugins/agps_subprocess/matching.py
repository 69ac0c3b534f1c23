"""This module finds the number after a marker or in a regex's group, and checks that it is whole and the right one."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from agps_subprocess import numbers, scanning, terminal
from agps_subprocess.numbers import DASHES, DIGIT_SPACES, PREFIX, SPECIAL, SYMBOL, read_number
from agps_subprocess.scanning import Found, Place, Reading, TextFile, TooManyError, UnreadableError, Window

BLANK = r"[^\S\n]"
_LABELS_A_VALUE = rf"{BLANK}*[=:]"
# What touches the end of a word, and is its value rather than the rest of a longer name such as cost-2 or cost2.
_FRACTION = (
    r"[0-9]*\.[0-9]|[0-9]+\.?[eEdDqQ][-+−–][0-9]|[0-9]+\.[\s#,;]|0[xX][0-9a-fA-F]+[.pP]"
    rf"|[0-9]{{1,3}}(?:[ ,{DIGIT_SPACES}][0-9]{{3}})+[.,][0-9]"
)
_TOUCHING_SIGNED = (
    rf"-(?:{_FRACTION}|[0-9]+[eEdD][0-9]|[0-9]+(?![\w.-]|{BLANK}+[-+]?\.?[0-9]))(?![\w.]*+{_LABELS_A_VALUE})"
    rf"|-?(?:{SPECIAL})(?![\w-]|{_LABELS_A_VALUE})"
)
_TOUCHING_DIGITS = rf"(?:{_FRACTION}|[0-9]{{3,}}(?!\w)|[0-9]+\.?{BLANK}*$)(?![\w.]*+{_LABELS_A_VALUE})"


class Phrase(NamedTuple):
    """A Phrase is a text as a regex that allows any padding."""

    pattern: str
    needle: str  # its longest word
    first: str  # character
    last: str

    @classmethod
    def of(cls, text: str) -> "Phrase":
        tokens = re.findall(r"[\w.]+|\S", terminal.shown(text).strip() or text)
        body = re.escape(tokens[0])
        for before, token in pairwise(tokens):
            both_words = re.fullmatch(r"\w\w", before[-1] + token[0])
            body += BLANK + ("+" if both_words else "*") + re.escape(token)
        return cls(body, max(re.findall(r"\w+", " ".join(tokens)), key=len, default=""), tokens[0][0], tokens[-1][-1])


class Marker:
    """A Marker finds the number after a text, which matches with any padding, and never inside a word or number."""

    def __init__(self, marker: str) -> None:
        body, self._needle, first, last = Phrase.of(marker)
        opening = closing = ""
        if first.isdigit():
            opening = r"(?<![\w.+-])"
        elif re.match(r"\w", first):
            opening = r"(?<![^\W\d])(?<!\w[-.])"  # dots that show progress may come before it
        if re.match(r"\w", last):
            touching = _TOUCHING_SIGNED if last.isdigit() else f"{_TOUCHING_SIGNED}|{_TOUCHING_DIGITS}"
            closing = rf"(?:(?!\w|[-.]\w)|(?={touching}))"
        gap = rf"""(?:[,;](?=\S)|{BLANK}*+[=:]?+{BLANK}*+)"?+"""
        self._pattern = re.compile(f"{opening}{body}{closing}(){gap}()", re.MULTILINE)

    def read(self, file: TextFile, last: bool) -> Reading | None:
        found = scanning.pick(self._matches(file), last)
        return found and _reading(found)

    def read_all(self, file: TextFile, most: int) -> Iterator[Reading]:
        if scanning.are_more(file, self._needle, self._matches(file), most):
            raise TooManyError
        return map(_reading, self._matches(file))

    def _matches(self, file: TextFile) -> Iterator[Found]:
        candidates = scanning.matches(scanning.windows(file), self._pattern, self._needle)
        return (each for each in candidates if not _continues_a_word(each.match))


def _reading(found: Found) -> Reading:
    match = found.match
    place = Place.at(match.string, match.end(), found.offset)
    number = read_number(place.text, "," if place.before.endswith(",") else "")
    if number is None:
        raise UnreadableError.at(place)
    touches = match.end(1) == match.end() and re.match(r"\w", place.before[-1:])
    if _follows_a_digit(match) or (touches and re.match(rf"[0-9.]|[{DASHES}][0-9]+(?![0-9.eEdD])", place.text)):
        raise UnreadableError.at(place, "digits touch the marker, and may belong to a name; give a regex")
    return Reading(place, *number)


def _follows_a_digit(match: re.Match[str]) -> bool:
    start = match.start()
    return match.string[start - 1 : start].isdecimal() and bool(re.match(r"\w", match[0]))


def _continues_a_word(match: re.Match[str]) -> bool:
    """Tell whether a marker's match continues a word, as in co2cost, 5V or 1.5E+03.

    But `step 12cost = 1.5` may be a line that lacks its break.
    """
    if not _follows_a_digit(match):
        return False
    place = Place.at(match.string, match.start())
    is_name = re.search(r"(?<![\w.])[^\W\d]\w*\Z", place.before[-60:])
    is_exponent = re.match(r"[eEdDqQ][-+ ]?[0-9]", place.text)
    has_value = re.match(rf"[-+{DASHES}]?(?:\.?[0-9]|{SPECIAL}|\*)", match.string[match.end() : match.end() + 9])
    return bool(is_name or is_exponent or not has_value)


_CLASS = r"\[\^?\]?(?:\\.|[^\]\\])*\]"
_TOKEN = re.compile(rf"\\.|{_CLASS}|\(\?P<|\(\?|\{{[0-9,]*\}}|.", re.DOTALL)
_PADDING = r"(?:(?:\\[ st]|\[(?: |\\[ st])+\]|(?<!\\)[ \t])(?:[*+?]|\{[0-9,]*\})?[?+]?)*"
_PUNCTUATION = r"(?:(?:\(\?:(?:[ =:|*+?]|\\s)+\)|\[(?:[ =:]|\\[st])+\]|[ =:]|\\[ st])[*+?]*)*"  # as in cost[ =]+
_FIXED_WIDTH = re.compile(rf"(?:\.|\\[dS]|{_CLASS})\{{[0-9]+\}}|\.{{2,}}")
_CROSSES_LINES = re.compile(r"\\[nDW]|\n|\[\^|\[[^\]]*\\s|\|\\s|\\s\||\(\?[a-z]*s")

_SIGN = f"[+{DASHES}]"
_DIGITS = r"(?:[0-9]+(?:[.,'][0-9]+)*\.?|\.[0-9]+)"
_EXPONENT = rf"(?:[edqEDQ]{_SIGN}?[0-9]+|[-+][0-9]{{3}}|[ED] [0-9]{{2}})"
_NOT_WHOLE = rf" [0-9]{{3}}[ .,]|[.,xX{DIGIT_SPACES}][0-9]|\.?[eEdD]{_SIGN}[0-9]|\.[#\s,;]"
_NO_VALUE = rf"{_SIGN}?(?:{SPECIAL}(?:\(\w*\))?|1\.#[A-Z]+0*)(?![\w-])"
_ANY_VALUE = rf"{_NO_VALUE}|[*#]{{2,}}|{_SIGN}?(?:0[xX][0-9a-fA-F.]+[pP][-+][0-9]+|{_DIGITS}{_EXPONENT}?)"
_ODD_VALUE = rf"(?<![\w.])(?:{_NO_VALUE}|{_SIGN}?[0-9]*\.[0-9]+{_EXPONENT}?|{_SIGN}?[0-9]+[eE][-+][0-9]+)"


class RegexParts:
    """RegexParts is a regex with exactly one group, taken apart into what stands before, in and after that."""

    def __init__(self, pattern: re.Pattern[str]) -> None:
        self.pattern = pattern
        before, group, after = _split(pattern.pattern)
        self.before = re.sub(rf"{_PADDING}\Z", "", before, count=1)
        punctuation = re.search(rf"{_PUNCTUATION}\Z", before)
        if punctuation and _may_be_a_blank(punctuation[0]) and not before[: punctuation.start()].endswith("\\"):
            self.before = before[: punctuation.start()]
        self.after = re.sub(rf"\A{_PADDING}", "", after, count=1)
        self.is_fixed_width = bool(_FIXED_WIDTH.fullmatch(group))
        self.names_commas = "," in re.sub(r"\{[0-9,]*\}", "", before) or "[^," in group
        self.crosses_lines = bool(_CROSSES_LINES.search(before + after))
        self.has_label = bool(re.search(r"(?:(?<!\\)[^\W\d]|[=:,;]|\\[)\]])\Z", self.before))
        self.has_unit = bool(re.match(r"[^\W\d]|[%°€]", self.after))
        self.needle = "" if pattern.flags & (re.IGNORECASE | re.VERBOSE) else _last_sure_word(before, after)
        self.lenient = self._lenient(before) if group else None
        """The same regex for a value in any form. It finds what the user's own would pass over."""

    def _lenient(self, before: str) -> re.Pattern[str] | None:
        value = _ANY_VALUE if self.has_label or self.has_unit else _ODD_VALUE
        # Without a gap, cost2 is another name, but ENERGY-1.5 and ENERGY1234.5 are full fields.
        gap = rf"(?:[^\S\n]+|(?<!\w)|(?![0-9]++(?!{_NOT_WHOLE})))" if self.has_label else r"[^\S\n]*"
        opening = f"(?:{before[len(self.before) :]}|{gap})" if self.before else r"(?<![0-9.])"
        after = re.sub(rf"\A{PREFIX}?({SYMBOL})(?![\w?*+{{])", rf"{PREFIX}?\1", self.after)
        ending = r"(?![^\W\d])" if self.has_unit and re.search(r"(?<!\\)\w\Z", after) else ""
        try:
            return re.compile(rf"{self.before}{opening}((?>{value}))[^\S\n]*{after}{ending}", self.pattern.flags)
        except re.error:  # as when the group stands in a look-behind
            return None


def _may_be_a_blank(source: str) -> bool:
    try:
        return bool(re.fullmatch(source, " "))
    except re.error:  # it is the end of something longer
        return False


def _split(source: str) -> tuple[str, str, str]:
    """Return what stands before, in and after the group."""
    opened: list[re.Match[str]] = []
    for token in _TOKEN.finditer(source):
        if token[0].startswith("("):
            opened.append(token)
        elif token[0] == ")" and opened and (opening := opened.pop())[0] != "(?":
            inside = source[opening.end() : token.start()]
            group = inside if opening[0] == "(" else inside.partition(">")[2]
            return source[: opening.start()], group, source[token.end() :]
    return "", "", ""


def _last_sure_word(before: str, after: str) -> str:
    """Return the last word before the group that every match must hold, if it is plain to see."""
    if "|" in re.sub(r"\([^()]*\)", "", before + after) or re.search(r"\\[xuUN0-9]", before):
        return ""
    depth, plain = 0, ""
    for token in _TOKEN.findall(before):
        depth += token.startswith("(") - (token == ")")
        if token[0] in "?*{":
            plain = plain[:-1]
        plain += token if token.isalnum() and not depth else " "
    return "".join(plain.split()[-1:])


_WIDEN = r"let the group take any number, as (\S+) does"
_MORE_OF_A_NUMBER = re.compile(
    rf"[.,/:^ {DIGIT_SPACES}]?[0-9]|[eEdDqQ]?[+{DASHES}][0-9.]|[eEdDqQ](?: ?[0-9]|[-+]?(?!\w))|[{DASHES}](?!\w)"
    r"|\.?#|[ij](?!\w)|[xX][0-9a-fA-F]|\*\*|[⁻⁺⁰¹²³⁴-⁹\ufffd]|[kKMRunp][0-9]"
)
_SUFFIX = re.compile(r"(?<=[0-9.])(?:(?i:meg|mil)|[fpnuµμmkKMGTU])(?![\w/^²³])")
_START_OF_A_NUMBER = re.compile(
    rf"(?:[0-9.{DASHES}]|[0-9][{DIGIT_SPACES}\ufffd]|(?:[0-9]\^|[0-9]\*\*)[(+]?|[=:] *[{DASHES}] +|0[xX][0-9a-fA-F.]*"
    r"(?:[pP]\+?)?|\.#[A-Z]+)\Z"
)
_START_OF_AN_EXPONENT = re.compile(
    r"(?:[0-9][.,]?[edqEDQ]\+?|[0-9] [eE]\+?|\.[0-9]+[ED] |\.[0-9]+\+|0[xX][0-9a-fA-F.]+[pP])\Z"
)
_LABEL_WITHOUT_VALUE = re.compile(rf"[^0-9]*[=:] *[-+]?(?:{SPECIAL}\b|\*\*\*)[^0-9=:]*")


class Regex:
    def __init__(self, pattern: re.Pattern[str]) -> None:
        self._parts = RegexParts(pattern)

    def read(self, file: TextFile, last: bool) -> Reading | None:
        parts, is_long = self._parts, scanning.is_long(file)
        whole = None if is_long and not parts.crosses_lines else scanning.one_end(file, last)

        def pieces() -> Iterator[Window]:
            return iter([whole]) if whole else scanning.windows(file)

        found = scanning.pick(scanning.matches(pieces(), parts.pattern, parts.needle), last)
        if found is None and is_long and whole:
            raise UnreadableError(
                f"is too long for a regex that spans lines, which sees only its {'last' if last else 'first'} "
                f"{scanning.WHOLE // 2**20} MiB and has no match there; give a marker, or a regex for one line"
            )
        if parts.lenient:
            others = scanning.matches(pieces(), parts.lenient, parts.needle, found.start() if found and last else 0)
            other = scanning.pick((each for each in others if each.match[1] is not None), last)
            if other and (found is None or self._passes_over(found, other, last)):
                raise _passed_over(other)
        return None if found is None or found.match[1] is None else self._reading(found)

    def read_all(self, file: TextFile, most: int) -> Iterator[Reading]:
        parts, is_long = self._parts, scanning.is_long(file)
        if is_long and parts.crosses_lines:
            raise UnreadableError(
                f"is over the {scanning.WHOLE // 2**20} MiB in which a regex that spans lines can find all its "
                "matches; give a marker, or a regex for one line"
            )
        whole = None if is_long else scanning.one_end(file, last=False)

        def each_of(pattern: re.Pattern[str] | None) -> Iterator[Found]:
            pieces = iter([whole]) if whole else scanning.windows(file)
            found = scanning.matches(pieces, pattern, parts.needle) if pattern else ()
            return (each for each in found if each.match[1] is not None)

        if scanning.are_more(file, parts.needle, each_of(parts.pattern), most):
            raise TooManyError
        others = each_of(parts.lenient)
        other = next(others, None)
        for found in each_of(parts.pattern):
            while other and other.start() < found.end():
                if other.match.span(1) != found.match.span(1) and self._passes_over(found, other, last=False):
                    raise _passed_over(other)
                other = next(others, None)
            yield self._reading(found)
        if other:
            raise _passed_over(other)

    def _passes_over(self, found: Found, other: Found, last: bool) -> bool:
        if found.match[1] is None or (other.start(1) < found.end(1) and found.start(1) < other.end(1)):
            return False
        if other.start() < found.end() and found.start() < other.end():  # one match, but another number in it
            low, high = sorted((found.start(1) - found.offset, other.start(1) - found.offset))
            return self._parts.has_label and "\n" in found.match.string[max(low, 0) : high]
        return (other.start(1) > found.start(1)) == last

    def _reading(self, found: Found) -> Reading:
        match = found.match
        start = match.end(1) - len(match[1].lstrip())
        place, group = Place.at(match.string, start, found.offset), match[1].strip()
        if group.startswith('"'):
            place, group = Place.at(match.string, start + 1, found.offset), group.strip('"')
        skipped = match.string[match.start() : start]
        if len(skipped) < 400 and _LABEL_WITHOUT_VALUE.fullmatch(skipped):
            raise UnreadableError.at(Place.at(match.string, match.start()))
        if self._begins_in_a_number(place, group, len(match[1]), len(skipped)):
            raise UnreadableError(f"has {place.line!r}, where the regex's group begins in mid-number; {_WIDEN}")
        if (suffix := _SUFFIX.match(place.text, len(group))) and not self._parts.has_unit:
            raise UnreadableError.at(
                place,
                f"{suffix[0]} may be a factor, as in SPICE. Let the program print plain numbers, or if it is a unit, "
                "put it in the regex after the group",
            )
        if self._parts.is_fixed_width:
            number = _fixed_field(place.text, group, len(match[1]))
        else:
            number = self._free_field(place, group, match.string[match.end(1) : match.end()])
        if number is None:
            raise UnreadableError.at(place)
        return Reading(place, *number)

    def _begins_in_a_number(self, place: Place, group: str, width: int, skipped: int) -> bool:
        before, parts = place.before, self._parts
        if before.endswith(("= ", ": ", "=")):  # quick, for a million of them
            return False
        run = before[len(before.rstrip("0123456789.,")) :]
        if "." not in group and _START_OF_AN_EXPONENT.search(before[-40:]):
            return True
        if group.startswith(("-", "+", numbers.MINUS)):  # a sign may fill the gap between two fields
            is_a_field = "." in group or (parts.is_fixed_width and len(group) == width)
            return bool(re.search(r"(?:[0-9]\.?|\^\(?|\*\*\(?|[0-9][pP])\Z", before[-3:])) and not is_a_field
        if parts.is_fixed_width and run[-1:].isdigit():  # a full field, if the one before is whole too
            return not (_has_own_point(before, group) or ("." not in run + group and len(run) >= width))
        if re.search(r"[0-9],\Z", run):
            return not parts.names_commas and numbers.is_one_with_commas(run.lstrip(".,") + place.text)
        if re.search(r"[0-9][/:]\Z", before[-2:]):
            return not parts.before.endswith(before[-1])
        if parts.has_unit and not skipped and re.search(r"(?<![\w.,])[1-9][0-9]{0,2} \Z", before[-5:]):
            return bool(re.match(r"[0-9]{3}(?![0-9])", group))
        return bool(_START_OF_A_NUMBER.search(before[-40:]))

    def _free_field(self, place: Place, group: str, matched_after: str) -> tuple[float, int] | None:
        """Read the group's number, also past the group, so that a pattern that stops in mid-number misreads nothing."""
        starts_a_row = place.before[-1:] in ("", "\n") and (self._parts.names_commas or matched_after[:1] == ",")
        follows_a_comma = place.before.endswith(",") and self._parts.names_commas
        separator = "," if starts_a_row or follows_a_comma else " " if re.match(" [0-9]", matched_after) else ""
        if number := numbers.read_number(place.text, separator):
            return number
        rest = place.text[len(group) :]
        ends_here = (
            (rest[:1] in ("/", ":") and self._parts.after.startswith(rest[:1]))
            or ("." in group and re.match(r"-[0-9]*\.[0-9]+(?:[EDed][-+][0-9]+)?(?![\w.])", rest))
            or not (_MORE_OF_A_NUMBER.match(rest) or numbers.goes_on(rest, 0))
        )
        longest = numbers.parse(place.text)
        # The user's pattern says where it ends, as before a unit.
        return numbers.read_number(group) if ends_here and longest and longest[1] <= len(group) else None


def _passed_over(other: Found) -> UnreadableError:
    line = Place.at(other.match.string, other.match.start(1)).line
    return UnreadableError(f"has {line!r}, which the regex passes over; {_WIDEN}, or give a marker")


def _has_own_point(before: str, group: str) -> bool:
    return "." in group and bool(re.search(r"\.[0-9]*(?:[eEdD][-+][0-9]+)?\Z", before[-60:]))


def _fixed_field(text: str, group: str, width: int) -> tuple[float, int] | None:
    """Read a fixed-width field, which its neighbour may touch. A few more digits are no neighbour, but an overflow."""
    number = numbers.read_number(group)
    if number is None or re.search("[0-9]", group[number[1] :]):
        return None
    rest = text[number[1] :]
    if digits := re.match(r"[0-9]+(\.?)", rest):
        is_neighbour = "." in group if digits[1] else len(digits[0]) >= width and "." not in group
        return number if is_neighbour else None
    if re.match(r"-[0-9]{3}(?![0-9.])", rest) and re.fullmatch(r"[-+]?[0-9]?\.[0-9]+", group):
        return None  # Fortran's long exponent, or a whole number beside it
    return number if re.match(r"[-+ ][0-9.]|\*", rest) or numbers.read_number(text) == number else None
