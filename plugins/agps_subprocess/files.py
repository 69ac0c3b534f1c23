"""The files that a simulation depends on: copied inputs, and the scripts that its command names."""

import hashlib
import os
import shutil
import tempfile
import weakref
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from agps import EvaluatorUnavailableError, ProblemError
from agps_subprocess.inputs import Listing, read_inputs

SCRIPT_SUFFIXES = frozenset(
    [
        ".bash",
        ".bat",
        ".cmd",
        ".jar",
        ".jl",
        ".js",
        ".lua",
        ".m",
        ".mos",
        ".pl",
        ".ps1",
        ".py",
        ".r",
        ".rb",
        ".sh",
        ".tcl",
    ]
)


class Files:
    """Pickling packs their contents, so that they reach a machine that shares no disk."""

    def __init__(self, command: Sequence[str], inputs: Any, written: Collection[str], keep_best: Path | None) -> None:
        """`written`: the names that templates and outputs take in the run's folder."""
        self._command, self._written, self._keep_best = command, written, keep_best
        self._inputs = list(read_inputs(inputs))
        self.home: Path | None = Path.cwd()
        """What relative paths start from. None in a copy that was unpacked."""
        self.refresh()

    def refresh(self) -> None:
        """Accept the files as they are now, at the start of a run."""
        if self.home:
            self._list(self.home)
        self._stamps = self._stamp()

    def _list(self, home: Path) -> None:
        listing = Listing()
        for name, source in self._inputs:
            if not os.path.exists(home / source):
                raise ProblemError(f"inputs names {source}, which does not exist; mend the path")
            listing.add(name, home / source, self._keep_best)
        copies = {name: source for name, source in listing.files.items() if name not in self._written}
        scripts = {}
        for place, path in enumerate(map(Path, self._command)):
            if path.as_posix() in self._written or path.as_posix() in copies or not os.path.isfile(home / path):
                continue
            if place == 0 or path.suffix.lower() in SCRIPT_SUFFIXES or _has_shebang(home / path):
                scripts[place] = home / path
            elif not path.anchor:
                if ".." in path.parts:
                    raise ProblemError(
                        f"command names {path}, but runs in a fresh folder; add it to inputs, and name {path.name}"
                    )
                copies[path.as_posix()] = home / path
        self.copies, self._loops = copies, listing.loops
        self._folders = [name for name in listing.folders if name not in self._written]
        self.scripts: dict[int, Path] = scripts
        """By place in the command. They run where they lie, since they may need their neighbours."""

    def __contains__(self, name: str) -> bool:
        return name in self.copies

    def digests(self) -> dict[str, str]:
        named = {f"the input {name}": path for name, path in self.copies.items()}
        named |= {f"the script {path.name} (word {place + 1})": path for place, path in self.scripts.items()}
        self._check_unchanged()
        return {name: _digest(path) for name, path in named.items()}

    def copy_into(self, folder: Path) -> None:
        self._check_unchanged()
        for name in self._folders:
            (folder / name).mkdir(parents=True, exist_ok=True)
        for name, target in self._loops.items():
            (folder / name).symlink_to(os.path.relpath(folder / target, (folder / name).parent), True)
        for name, source in self.copies.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source, folder / name)

    def _stamp(self) -> dict[Path, tuple[int, int] | None]:
        paths = (*self.copies.values(), *self.scripts.values())
        return {path: _size_and_date(path) for path in paths}

    def _check_unchanged(self) -> None:
        for path, stamp in self._stamp().items():
            if stamp is None or stamp != self._stamps[path]:
                raise EvaluatorUnavailableError(
                    f"{path} changed during the run, so later results would not fit the earlier ones; "
                    "run again, after putting it back if you want to resume"
                )

    def __getstate__(self) -> dict[str, Any]:
        def packed(paths: Mapping[Any, Path]) -> dict[Any, tuple[str, int, bytes]]:
            return {key: (path.name, path.stat().st_mode, path.read_bytes()) for key, path in paths.items()}

        self._check_unchanged()
        contents = {"copies": packed(self.copies), "scripts": packed(self.scripts)}
        return {"contents": contents, "folders": self._folders, "loops": self._loops}

    def __setstate__(self, state: dict[str, Any]) -> None:
        home = Path(tempfile.mkdtemp(prefix="agps-files-"))
        weakref.finalize(self, shutil.rmtree, home, ignore_errors=True)
        self.home, self.copies, self.scripts = None, {}, {}
        self._folders, self._loops = state["folders"], state["loops"]
        for attribute, packed in state["contents"].items():
            for key, (name, mode, content) in packed.items():
                # Scripts lie among the inputs, so that they find the modules that were sent along.
                path = getattr(self, attribute)[key] = home / (key if attribute == "copies" else name)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
                path.chmod(mode | 0o600)
        self.refresh()


def _size_and_date(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _has_shebang(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"#!"


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
