"""Finds placeholders such as {{R1}}, {{eps:.3e}} or {{2 * R1}}, and leaves all other text as it was."""

import difflib
import re
import sys
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from agps import ProblemError, Request
from agps.plugin import Expression, as_latin_1, checks
from agps_subprocess import terminal
from agps_subprocess.fields import Field

_NAME = re.compile(r"[^\W\d][\w.\-\[\]]*")
_FORMAT = r"[\w.+\- <>=^#,]{0,12}?"
_QUOTED = re.compile(r""""[^"]*"|'[^']*'""")
_LONGEST = 2100  # characters between the delimiters; a little more than an expression may have


def placeholder_values(request: Request) -> dict[str, Any]:
    """The variables and derived values; eps, or each named precision as `name` and `eps.name`; and `python`."""
    if isinstance(request.eps, Mapping):
        precisions = {prefix + name: value for name, value in request.eps.items() for prefix in ("", "eps.")}
    else:
        precisions = {} if request.eps is None else {"eps": request.eps}
    for name in precisions.keys() & request.variables.keys():
        raise ProblemError(f"{name!r} names both a variable and a precision; rename one of them")
    return {"python": sys.executable, **precisions, **request.variables, **request.derived}


@dataclass
class Form:
    """A text, taken apart once to be filled many times."""

    pieces: list[str | Field] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    """Warnings about text that stays, but may have been meant as a placeholder."""

    @property
    def fields(self) -> list[Field]:
        return [piece for piece in self.pieces if isinstance(piece, Field)]

    def fill(self, values: Mapping[str, Any]) -> str:
        """Values are put in once, and never scanned themselves."""
        return "".join(piece if isinstance(piece, str) else piece.text(values) for piece in self.pieces)


class _DoubtError(Exception):
    """The text uses a name of the problem, but may well be the simulator's own syntax."""


class Placeholders:
    def __init__(self, delimiters: object) -> None:
        pair = checks.sequence("delimiters", delimiters, 'an opening and a closing one, such as ["%", "%"]')
        if len(pair) != 2:
            raise ProblemError(f'delimiters is {checks.shown(pair)}; give two, such as ["%", "%"]')
        self.opening, self._closing = (checks.text("a delimiter", each) for each in pair)
        self._alike = pair[0] == pair[1]  # then prose, such as "5% of a 10% share", often stands between two

    def respelt(self, word: str) -> str:
        """The interpreter's placeholder is the same under any delimiters."""
        return f"{self.opening}python{self._closing}" if word == "{{python}}" else word

    def parse(self, text: str, names: Collection[str], where: str, in_columns: bool = False) -> Form:
        opening, closing, padding = re.escape(self.opening), re.escape(self._closing), "[ \t]*" * (not self._alike)
        known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        plain = re.compile(f"{opening}{padding}({known})(?::({_FORMAT}))?{padding}{closing}")
        padded = re.compile(f"{opening}( *)({known}) *{closing}")
        enclosed = re.compile(rf"{opening}((?:(?!{opening}|{closing})[^\r\n]){{1,{_LONGEST}}}+){closing}")
        unclosed = re.compile(rf"{opening}\s*(?:{known})(?![\w.]|[^\r\n]{{0,200}}(?:,\s*\{{|,\s*$|\}},))", re.MULTILINE)
        form, done, start, line, counted, has_lines = Form(), 0, -1, 1, 0, "\n" in text
        while (start := text.find(self.opening, max(start + 1, done))) >= 0:
            line, counted = line + text.count("\n", counted, start), start
            place = f"{where}, line {line}," if has_lines else where
            found = plain.match(text, start) or enclosed.match(text, start)
            label = f"{place} has {as_latin_1(found[0] if found else text[start : start + 40].splitlines()[0])}"
            if found and found.re is not plain and (wide := padded.match(text, start)):
                # As for PEST, the blanks give the field's width. But "5% a %" may be prose.
                if wide[1] and "  " not in wide[0]:
                    form.doubts.append(
                        f"{label}, which is written as it stands; if it is a placeholder, drop the blanks"
                    )
                    continue
                form.pieces += [text[done:start], Field(wide[2], str(len(wide[0])) * in_columns, label, True, True)]
                done = wide.end()
                continue
            try:
                if found and found.re is plain:
                    meaning: tuple[str | Expression, str] | None = found[1], found[2] or ""
                else:
                    meaning = self._interpret(found[1], names, place) if found else None
                if not meaning and not self._alike and unclosed.match(text, start):
                    raise _DoubtError
            except _DoubtError:
                form.doubts.append(f"{label}, which is no placeholder, and so is written as it stands")
                continue
            if found and meaning:
                form.pieces += [text[done:start], Field(*meaning, label, in_columns)]
                done = found.end()
        form.pieces.append(text[done:])
        return form

    def _interpret(self, inside: str, names: Collection[str], place: str) -> tuple[str | Expression, str] | None:
        """What to write and its format. None for text that is not meant for agps."""
        inside = as_latin_1(inside)
        whole = f"{self.opening}{inside}{self._closing}"
        if (self._alike and inside != inside.strip()) or re.search("[{}]", _QUOTED.sub("", inside)):
            return None
        body, spec = _split_format(unicodedata.normalize("NFC", terminal.shown(inside)).strip())
        if body in names:
            return body, spec
        used = [word for word in Expression.words(body, names) if word != "python"]
        if not any(word in names for word in used):
            if _NAME.fullmatch(body) and re.fullmatch(_FORMAT, spec):
                raise ProblemError(f"{place} has the unknown placeholder {whole}; {_fix(body, names)}")
            if misspelt := _misspelt(body, used, names):
                raise ProblemError(f"{place} has {whole}, where {misspelt!r} is unknown; {_fix(misspelt, names)}")
            return None
        try:
            return Expression(body, names), spec
        except ProblemError as fault:
            if self._alike and not _is_formula(body, [*names, *used]):
                if re.search(r"\s", body):
                    return None
                raise _DoubtError from None
            if "," in re.sub(r"\(.*\)|\[.*\]", "", body):  # a row of a matrix, as in Modelica or C
                raise _DoubtError from None
            raise ProblemError(f"{place} has {whole}: {fault}") from None


def _split_format(inside: str) -> tuple[str, str]:
    body, colon, spec = inside.rpartition(":")
    return (body.strip(), spec) if colon and not re.search(r"""[\])'"]""", spec) else (inside, "")


def _is_formula(text: str, names: Collection[str]) -> bool:
    try:
        Expression(text.replace("^", "**"), names)
    except ProblemError:
        return False
    return True


def _misspelt(body: str, words: list[str], names: Collection[str]) -> str | None:
    """A word that is nearly a name of the problem, in text that is nearly a placeholder."""
    lowercase = [name.lower() for name in (*names, "eps") if name != "python"]
    if difflib.get_close_matches(body.lower(), [name for name in lowercase if not name.isidentifier()], cutoff=0.8):
        return body
    close = [word for word in words if difflib.get_close_matches(word.lower(), lowercase, cutoff=0.75)]
    return close[0] if close and _is_formula(body, words) else None


def _fix(unknown: str, names: Collection[str]) -> str:
    if unknown == "eps" and not any(name.startswith("eps.") for name in names):
        return "it needs a precision to be given"
    return checks.suggestion(unknown, names)
