"""Fills placeholders such as {{R1}} or {{eps:.3e}}, and leaves every other byte as it was."""

import os
import re
import sys
from collections.abc import Mapping
from typing import Any

from agps import ProblemError, Request
from agps.plugin import as_latin_1, checks, detect_encoding

MAX_TEMPLATE_BYTES = 256 * 2**20
_NAME = r"[^\W\d][\w.\-\[\]\udc80-\udcff]*"


def placeholder_values(request: Request) -> dict[str, Any]:
    """The variables; eps, or each named precision as `name` and `eps.name`; and the running Python."""
    if isinstance(request.eps, Mapping):
        precisions = {prefix + name: value for name, value in request.eps.items() for prefix in ("", "eps.")}
    else:
        precisions = {} if request.eps is None else {"eps": request.eps}
    for name in precisions.keys() & request.variables.keys():
        raise ProblemError(f"{name!r} names both a variable and a precision; rename one of them")
    return {"python": sys.executable, **precisions, **request.variables}


class Placeholders:
    def __init__(self, delimiters: object) -> None:
        pair = checks.sequence("delimiters", delimiters, 'an opening and a closing one, such as ["%", "%"]')
        if len(pair) != 2:
            raise ProblemError(f'delimiters is {checks.shown(pair)}; give two, such as ["%", "%"]')
        self._opening, self._closing = (re.escape(checks.text("a delimiter", each)) for each in pair)
        self._padding = "" if pair[0] == pair[1] else "[ \t]*"  # else "5% of a 10% share" would hold one

    def fill(self, text: str, values: Mapping[str, Any], where: str, used: set[str] | None = None) -> str:
        """Values are put in once, and never scanned themselves. The names that occur are added to `used`."""

        def replace(found: re.Match[str]) -> str:
            name = as_latin_1(found["name"])
            if name not in values:
                line = text.count("\n", 0, found.start()) + 1
                place = f"{where}, line {line}," if "\n" in text else where
                fix = checks.suggestion(name, values)
                if name == "eps" and not any(known.startswith("eps.") for known in values):
                    fix = "it needs a precision to be given"
                raise ProblemError(f"{place} has the unknown placeholder {as_latin_1(found[0])}; {fix}")
            if used is not None:
                used.add(name)
            try:
                return format(values[name], found["format"] or "")
            except (TypeError, ValueError):
                value = checks.shown(values[name])
                raise ProblemError(
                    f"{where} has {found[0]}, which cannot format {value}; try a format like .6e"
                ) from None

        odd_names = "".join(f"{re.escape(name)}|" for name in values if not name.isidentifier())
        inner = rf"(?P<name>{odd_names}{_NAME})(?::(?P<format>[\w.+\- <>=^#,]{{0,12}}?))?"
        return re.sub(f"{self._opening}{self._padding}{inner}{self._padding}{self._closing}", replace, text)


class Template:
    """A file's text, read once, and the encoding that gives its bytes back."""

    def __init__(self, source: str | os.PathLike[str]) -> None:
        self.source = os.fspath(source)
        try:
            if os.stat(source).st_size > MAX_TEMPLATE_BYTES:
                raise ProblemError(
                    f"template {self.source} is over {MAX_TEMPLATE_BYTES // 2**20} MiB; put its bulk in inputs"
                )
            with open(source, "rb") as file:
                data = file.read(MAX_TEMPLATE_BYTES)
            self.mode = os.stat(source).st_mode | 0o600
            encoding = detect_encoding(data)
            self._codec = encoding, "surrogateescape" if encoding == "utf-8" else "surrogatepass"
            self.text = data.decode(*self._codec)
        except OSError as error:
            raise ProblemError(
                f"template {self.source} cannot be read: {error.strerror}; "
                "templates maps the name to write to its template"
            ) from error
        except UnicodeDecodeError as error:
            raise ProblemError(f"template {self.source} is not valid {error.encoding}; save it as UTF-8") from error

    def encode(self, text: str) -> bytes:
        return text.encode(*self._codec)
