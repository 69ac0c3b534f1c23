"""This module fills placeholders, such as {{R1}}, {{eps:.3e}} or {{2 * R1}}, in templates. All other text stays."""

import contextlib
import dataclasses
import difflib
import mmap
import os
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np

from agps import EvaluationError, ProblemError, Request
from agps.plugin import Expression, as_latin_1, checks, detect_encoding, placeholder_values
from agps_subprocess import terminal
from agps_subprocess.inputs import Listing, as_word, inner_folder, inner_name

SEPARATORS = {",": ",", "\\n": "\n", "": " "}  # between an array's elements, by the end of the format
_FORMAT = re.compile(
    r"(?P<flags>(?:.?[<>=^])?[-+ ]?z?)#?(?P<zero>0?)(?P<width>[0-9]*)(?P<grouping>[,_]?)"
    r"(?:\.(?P<digits>[0-9]+))?(?P<kind>[a-zA-Z%]?)"
)


@dataclass(frozen=True)
class Field:
    source: str | Expression
    """A name, or a formula."""
    spec: str
    label: str
    """The field's place, for messages, such as "deck.in, line 2, has {{a:.2f}}"."""
    in_columns: bool = False
    """Whether a width is a limit, as in a file. In an argument nothing can be pushed aside."""
    is_padded: bool = False

    @property
    def names(self) -> frozenset[str]:
        return frozenset([self.source]) if isinstance(self.source, str) else self.source.names

    def value(self, values: Mapping[str, Any]) -> Any:
        try:
            value = values[self.source] if isinstance(self.source, str) else self.source.evaluate(values)
        except EvaluationError as fault:
            raise EvaluationError(f"{self.label}, but {fault}") from None
        if isinstance(value, np.generic | np.ndarray) and not value.ndim:
            value = value.item()
        if not isinstance(self.source, str) and isinstance(value, list | tuple):
            raise ProblemError(f"{self.label}, which is a list; give each value its own placeholder")
        return value

    def text(self, values: Mapping[str, Any]) -> str:
        if isinstance(value := self.value(values), np.ndarray):
            element, separator = self._for_an_array()
            return separator.join(element._formatted(each) for each in value.ravel().tolist())
        return self._formatted(value)

    def _for_an_array(self) -> tuple["Field", str]:
        """Return the field of each element, and what stands between them."""
        mark = next(mark for mark in SEPARATORS if self.spec.endswith(mark))
        return dataclasses.replace(self, spec=self.spec.removesuffix(mark)), SEPARATORS[mark]

    def _formatted(self, value: Any) -> str:
        try:
            if re.search("[1-9][0-9]{4}", self.spec):
                raise ValueError("too wide")
            text = format(value, self.spec)
        except (TypeError, ValueError, OverflowError):
            raise ProblemError(
                f"{self.label}, which cannot format {checks.shown(value)}; try a format like .6e"
            ) from None
        parts = _FORMAT.fullmatch(self.spec) if self.in_columns else None
        if not parts or not parts["width"] or len(text) <= (width := int(parts["width"])):
            return text
        if width == 1 or (not isinstance(value, str) and len(format(type(value)(0), self.spec)) > width):
            return text  # no number fits 1.6e, so that width is a habit and no field
        for shorter in _with_fewer_digits(value, parts):
            if len(shorter) <= width:
                return shorter
        raise EvaluationError(
            f"{self.label}, but {text} does not fit its width of {width} columns; "
            "widen the field, narrow the bounds, or leave out the width if columns do not matter"
        )

    def rounded(self, values: Mapping[str, Any], tolerance: float) -> tuple[float, str] | None:
        """Return a value and its text, if they differ by more than this fraction."""
        value = self.value(values)
        field = self._for_an_array()[0] if isinstance(value, np.ndarray) else self
        for each in value.ravel().tolist() if isinstance(value, np.ndarray) else [value]:
            if text := field._rounded(each, tolerance):
                return each, text
        return None

    def _rounded(self, value: Any, tolerance: float) -> str | None:
        if not self.spec or not (parts := _FORMAT.fullmatch(self.spec)) or not isinstance(value, float):
            return None
        text = self._formatted(value).strip()
        digits = re.search(r"[0-9][0-9,_]*\.?[0-9]*(?:[eE][-+][0-9]+)?", text)
        written = float(re.sub("[,_]", "", digits[0])) / (100 if parts["kind"] == "%" else 1) if digits else abs(value)
        return text if abs(written - abs(value)) > tolerance * abs(value) else None


def _with_fewer_digits(value: Any, parts: re.Match[str]) -> Iterator[str]:
    """Yield a value with ever fewer digits. The point stays, for without it Fortran would supply one of its own."""
    kind = parts["kind"] or ("g" if isinstance(value, float) else "d")
    if isinstance(value, str) or kind not in "eEfFgG":
        return
    for digits in range(min(int(parts["digits"] or 17), 17), -1, -1):
        yield format(value, f"{parts['flags']}#{parts['zero']}{parts['width']}{parts['grouping']}.{digits}{kind}")


_NAME = re.compile(r"[^\W\d][\w.\-\[\]]*")
_SPEC = r"[\w.+\- <>=^#,]{0,12}?(?:\\n)?"
_QUOTED = re.compile(r""""[^"]*"|'[^']*'""")
_BETWEEN_WORDS = re.compile(r"""[\s"'`=,;()<>|&@]""")
_LONGEST = 2100  # characters between the delimiters; a little more than an expression may have


@dataclass
class Form:
    """A Form is a text that is taken apart once, to be filled many times."""

    pieces: list[str | Field] = dataclasses.field(default_factory=list)
    cautions: list[str] = dataclasses.field(default_factory=list)
    """Warnings about text that stays, but may have been meant as a placeholder."""

    @property
    def fields(self) -> list[Field]:
        return [piece for piece in self.pieces if isinstance(piece, Field)]

    def fill(self, values: Mapping[str, Any]) -> str:
        """Return the text with its placeholders filled. Values are put in once, and never scanned themselves."""
        return "".join(piece if isinstance(piece, str) else piece.text(values) for piece in self.pieces)

    def words(self) -> list["Form"]:
        """Return the form's words that hold a placeholder and may be a file's name, such as weather/{{site}}.epw."""
        words = [Form()]
        for piece in self.pieces:
            if isinstance(piece, Field):
                words[-1].pieces.append(piece)
            elif first := _BETWEEN_WORDS.search(piece):
                words[-1].pieces.append(piece[: first.start()])
                words.append(Form([_BETWEEN_WORDS.split(piece[-_LONGEST:])[-1]]))
            else:
                words[-1].pieces.append(piece)
        return [word for word in words if word.fields]


class _AmbiguousError(Exception):
    """The text uses a name of the problem, but may well be the simulator's own syntax."""


class Placeholders:
    def __init__(self, delimiters: object) -> None:
        pair = checks.sequence("delimiters", delimiters, 'an opening and a closing one, such as ["%", "%"]')
        if len(pair) != 2:
            raise ProblemError(f'delimiters is {checks.shown(pair)}; give two, such as ["%", "%"]')
        self.opening, self._closing = (checks.text("a delimiter", each) for each in pair)
        self._alike = pair[0] == pair[1]  # then prose, such as "5% of a 10% share", often stands between two

    def respelt(self, word: str) -> str:
        """Respell {{python}} with these delimiters, since the interpreter's placeholder works under any."""
        return f"{self.opening}python{self._closing}" if word == "{{python}}" else word

    def parse(self, text: str, names: Collection[str], where: str, in_columns: bool = False) -> Form:
        opening, closing, padding = re.escape(self.opening), re.escape(self._closing), "[ \t]*" * (not self._alike)
        known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        plain = re.compile(f"{opening}{padding}({known})(?::({_SPEC}))?{padding}{closing}")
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
                    form.cautions.append(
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
                    raise _AmbiguousError
            except _AmbiguousError:
                form.cautions.append(f"{label}, which is no placeholder, and so is written as it stands")
                continue
            if found and meaning:
                form.pieces += [text[done:start], Field(*meaning, label, in_columns)]
                done = found.end()
        form.pieces.append(text[done:])
        if in_columns and self._alike:  # PEST's first line only declares the delimiter
            form.pieces[0] = re.sub(rf"(?i)\A(\ufeff?)[pj]tf[ \t]+{opening}[ \t]*\r?\n", r"\1", str(form.pieces[0]))
        elif not in_columns and self.opening != "{{" and (usual := re.search(rf"\{{\{{ *({known}) *[}}:]", text)):
            form.cautions.append(
                f"{where} has {{{{{usual[1]}}}}}, which is written as it stands, since the delimiters hold there too; "
                f"write {self.opening}{usual[1]}{self._closing}"
            )
        return form

    def _interpret(self, inside: str, names: Collection[str], place: str) -> tuple[str | Expression, str] | None:
        """Return a placeholder's name or formula and its format, or None for text that is not meant for agps."""
        inside = as_latin_1(inside)
        whole = f"{self.opening}{inside}{self._closing}"
        if (self._alike and inside != inside.strip()) or re.search("[{}]", _QUOTED.sub("", inside)):
            return None
        body, spec = _split_format(unicodedata.normalize("NFC", terminal.shown(inside)).strip())
        if body in names:
            return body, spec
        used = [word for word in Expression.words(body, names) if word != "python"]
        if not any(word in names for word in used):
            if _NAME.fullmatch(body) and re.fullmatch(_SPEC, spec):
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
                raise _AmbiguousError from None
            if "," in re.sub(r"\(.*\)|\[.*\]", "", body):  # a row of a matrix, as in Modelica or C
                raise _AmbiguousError from None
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
    """Return a word that is nearly a name of the problem, in text that is nearly a placeholder."""
    lowercase = [name.lower() for name in (*names, "eps") if name not in ("python", "worker")]
    if difflib.get_close_matches(body.lower(), [name for name in lowercase if not name.isidentifier()], cutoff=0.8):
        return body
    close = [word for word in words if difflib.get_close_matches(word.lower(), lowercase, cutoff=0.75)]
    return close[0] if close and _is_formula(body, words) else None


def _fix(unknown: str, names: Collection[str]) -> str:
    if unknown == "eps" and not any(name.startswith("eps.") for name in names):
        return "it needs a precision to be given"
    needed = {"case": "cases", "seed": "replications"}.get(unknown)
    return f"it needs {needed} to be given" if needed else checks.suggestion(unknown, names)


MAX_TEMPLATE_BYTES = 256 * 2**20


class Templates(dict[str, "Template"]):
    """Templates holds each template by its name in the run's folder.

    A folder gives those of its text files that may hold a placeholder.
    """

    def __init__(
        self,
        given: Mapping[str, Any],
        opening: str,
        outputs: Collection[str],
        keep_best: Path | None,
        encoding: str | None,
    ) -> None:
        super().__init__()
        self._opening, self._outputs, self._keep_best, self._encoding = opening, outputs, keep_best, encoding
        self._named: dict[str, Template] = {}
        self._folders: dict[str, Path] = {}
        for name, source in given.items():
            if os.path.isdir(source := as_word(f"templates.{name}", source)):
                self._folders[inner_folder("a name in templates", name)] = Path(source)
            else:
                self._named[inner_name("a name in templates", name)] = Template(source, encoding)
        for name in self._named.keys() & outputs:
            raise ProblemError(f"{name} is both a template and an output, so a silent crash would be read as a result")
        self._home = Path.cwd()
        self._list()

    def refresh(self, at_home: bool) -> None:
        """Take in any edits."""
        for template in self._named.values():
            template.refresh()
        if at_home:
            self._list()

    def _list(self) -> None:
        self.listing = Listing(skips_problem_files=True)
        """All that is in the folders."""
        for name, source in self._folders.items():
            self.listing.add(name, self._home / source, self._keep_best)
        self.clear()
        for name, path in self.listing.files.items():
            if name not in self._outputs and _is_text_with(path, self._opening):
                self[name] = Template(path, self._encoding, os.path.relpath(path, self._home))
        self.update(self._named)


def _is_text_with(path: Path, text: str) -> bool:
    with path.open("rb") as file:
        encoding = detect_encoding(head := file.read(8192))
        if not head or (encoding == "utf-8" and b"\0" in head):
            return False
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            return data.find(text.encode(encoding)) >= 0 and (encoding != "utf-8" or data.find(b"\0") < 0)


class Template:
    """A Template holds a file's text, and the encoding that gives its bytes back."""

    def __init__(self, source: str | os.PathLike[str], encoding: str | None = None, label: str | None = None) -> None:
        self.source, self._encoding = label or os.fspath(source), encoding
        self.path: str | None = os.path.join(os.getcwd(), source)
        self._read(os.fspath(source))

    def refresh(self) -> None:
        """Take in any edits. A temporary file that has gone since is no edit."""
        if self.path and os.path.isfile(self.path):
            self._read(self.path)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"path": None}  # on another machine, a file of that name is another file

    def _read(self, source: str) -> None:
        try:
            if os.stat(source).st_size > MAX_TEMPLATE_BYTES:
                raise ProblemError(
                    f"template {self.source} is over {MAX_TEMPLATE_BYTES // 2**20} MiB; put its bulk in inputs"
                )
            with open(source, "rb") as file:
                data = file.read(MAX_TEMPLATE_BYTES)
            self.mode = os.stat(source).st_mode | 0o600
            encoding = detect_encoding(data)
            self._codec = (
                (self._encoding or encoding, "surrogateescape") if encoding == "utf-8" else (encoding, "surrogatepass")
            )
            self.text = data.decode(*self._codec)
        except OSError as error:
            raise ProblemError(
                f"template {self.source} cannot be read: {error.strerror}; "
                "templates maps the name to write to its template"
            ) from error
        except UnicodeDecodeError as error:
            raise ProblemError(f"template {self.source} is not valid {error.encoding}; save it as UTF-8") from error

    def encode(self, text: str) -> bytes:
        try:
            return text.encode(*self._codec)
        except UnicodeEncodeError as error:
            raise ProblemError(
                f"template {self.source} is to get {text[error.start]!r}, which {self._codec[0]} lacks; respell it"
            ) from None


VARIABLE_ROUNDING = 1e-5  # of the value; six digits are no cause for a warning
PRECISION_ROUNDING = 0.25


class Filled(NamedTuple):
    command: list[str]
    env: dict[str, str]
    templates: dict[str, str]


class Forms:
    def __init__(
        self,
        placeholders: Placeholders,
        names: Collection[str],
        command: Sequence[tuple[str, str]],
        env: Mapping[str, str],
        templates: Mapping[str, Template],
    ) -> None:
        """`command` holds each word, with its place for messages."""
        parse = placeholders.parse
        self._command = [parse(word, names, place) for word, place in command]
        self._env = {name: parse(text, names, f"env.{name}") for name, text in env.items()}
        self._templates = {name: parse(each.text, names, each.source, True) for name, each in templates.items()}
        forms = [*self._command, *self._env.values(), *self._templates.values()]
        self.fields = [field for form in forms for field in form.fields]
        self.names = frozenset(name for field in self.fields for name in field.names)
        self.cautions = [form.cautions[0] for form in forms if form.cautions]
        self._words = [[word for form in each for word in form.words()] for each in (forms, self._command)]

    def supplied(self, request: Request, in_command: bool = False) -> list[str]:
        """Return the words that a request's case, precision and texts fill in, as paths. Each may name a file."""
        values, names = placeholder_values(request), dict[str, None]()
        varying = {name for name, each in {**request.variables, **request.derived}.items() if not isinstance(each, str)}
        varying |= {"python", "worker", "seed"}
        for word in self._words[in_command]:
            if not any(field.names & varying for field in word.fields):
                with contextlib.suppress(EvaluationError):  # the simulation will fail, and say why
                    names[PurePath(word.fill(values)).as_posix()] = None
        return list(names)

    def fill(self, request: Request) -> Filled:
        values = placeholder_values(request)
        return Filled(
            [form.fill(values) for form in self._command],
            {name: form.fill(values) for name, form in self._env.items()},
            {name: form.fill(values) for name, form in self._templates.items()},
        )

    def unused(self, request: Request) -> Iterator[str]:
        if request.seed is not None and "seed" not in self.names:
            yield "no placeholder takes the seed; put it where the simulator reads the seed of its random numbers"
        derived = self.names & request.derived.keys()
        if derived - request.made_from.keys():  # such a one may stand for any variable or precision
            return
        used = self.names.union(*(request.made_from[name] for name in derived))
        if unused := [name for name in request.variables if name not in used]:
            yield f"no placeholder takes the variable {', '.join(map(repr, unused))}, so the simulator never sees it"
        precisions = list(request.eps) if isinstance(request.eps, Mapping) else ["eps"] * (request.eps is not None)
        if unused := [name for name in precisions if not used & {name, f"eps.{name}"}]:
            yield (
                f"no placeholder takes the precision {', '.join(map(repr, unused))}, so it can have no effect; "
                "put it where the simulator reads its tolerance, or give no precision"
            )

    def roundings(self, request: Request) -> Iterator[str]:
        """Yield one warning for each value that a format has changed."""
        values, told = placeholder_values(request), set()
        for field in self.fields:
            is_design = field.names & {*request.variables, *request.derived, *(request.case or ())}
            tolerance = VARIABLE_ROUNDING if is_design else PRECISION_ROUNDING
            if field.names not in told and (found := field.rounded(values, tolerance)):
                told.add(field.names)
                yield (
                    f"{field.label}, so the simulator saw the answer's {found[0]:.10g} rounded to {found[1]}; "
                    "take that as the answer, or give the format more digits"
                )
