"""A template file, in any encoding."""

import os
from typing import Any

from agps import ProblemError
from agps.plugin import detect_encoding

MAX_TEMPLATE_BYTES = 256 * 2**20


class Template:
    """A file's text, and the encoding that gives its bytes back."""

    def __init__(self, source: str | os.PathLike[str]) -> None:
        self.source = os.fspath(source)
        self.path: str | None = os.path.join(os.getcwd(), source)
        self._read(self.source)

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
