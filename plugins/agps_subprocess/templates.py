"""A template file, in any encoding."""

import mmap
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from agps import ProblemError
from agps.plugin import detect_encoding
from agps_subprocess.inputs import Listing, inner_folder, inner_name
from agps_subprocess.steps import as_word

MAX_TEMPLATE_BYTES = 256 * 2**20


class Templates(dict[str, "Template"]):
    """By their names in the run's folder. A folder gives those of its text files that may hold a placeholder."""

    def __init__(
        self, given: Mapping[str, Any], opening: str, outputs: Collection[str], keep_best: Path | None
    ) -> None:
        super().__init__()
        self._opening, self._outputs, self._keep_best = opening, outputs, keep_best
        self._named: dict[str, Template] = {}
        self._folders: dict[str, Path] = {}
        for name, source in given.items():
            if os.path.isdir(source := as_word(f"templates.{name}", source)):
                self._folders[inner_folder("a name in templates", name)] = Path(source)
            else:
                self._named[inner_name("a name in templates", name)] = Template(source)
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
                self[name] = Template(path, os.path.relpath(path, self._home))
        self.update(self._named)


def _is_text_with(path: Path, text: str) -> bool:
    with path.open("rb") as file:
        encoding = detect_encoding(head := file.read(8192))
        if not head or (encoding == "utf-8" and b"\0" in head):
            return False
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            return data.find(text.encode(encoding)) >= 0 and (encoding != "utf-8" or data.find(b"\0") < 0)


class Template:
    """A file's text, and the encoding that gives its bytes back."""

    def __init__(self, source: str | os.PathLike[str], label: str | None = None) -> None:
        self.source = label or os.fspath(source)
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
