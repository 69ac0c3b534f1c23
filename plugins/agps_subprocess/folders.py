"""This module makes a fresh folder for each simulation, and keeps a few of them afterwards."""

import contextlib
import json
import os
import shutil
import tempfile
import threading
import zlib
from pathlib import Path
from typing import Any

from agps import ProblemError, Request
from agps.plugin import disk
from agps_subprocess import failures

POINT_FILE = "agps-point.json"
SIMULATION_FILE = ".agps-simulation"  # a digest of what was run at that point


def describe(request: Request) -> str:
    case = {} if request.case is None else {"case": {"name": request.case.name, "settings": dict(request.case)}}
    return json.dumps(_point(request) | case, default=str)


def _point(request: Request) -> dict[str, Any]:
    seed = {} if request.seed is None else {"seed": request.seed}
    variables = {name: each.tolist() if hasattr(each, "ndim") else each for name, each in request.variables.items()}
    return {"x": request.x.tolist(), "eps": request.eps, "variables": variables, **seed}


def _key(request: Request) -> str:
    """Return a key that is the same for all cases of a point."""
    return json.dumps(_point(request), default=str)


def _case_folder(request: Request) -> str:
    """Return the case's folder within the kept one. Any name makes a plain folder of its own."""
    return "" if request.case is None else disk.plain_name(request.case.name)


def _place_in(best: Path, request: Request) -> Path:
    """Return a case's folder in `best`. If the file system takes `Up` for `up`, the second name gets a checksum."""
    place = best / (name := _case_folder(request))
    if name and place.exists() and name not in os.listdir(best):
        return best / f"{name} {zlib.crc32(name.encode()):08x}"
    return place


def _empty(folder: Path, point: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / POINT_FILE).write_text(point)
    for each in set(folder.iterdir()) - {folder / POINT_FILE}:
        disk.remove(each)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _may_replace(folder: Path) -> bool:
    return not folder.exists() or (folder / POINT_FILE).exists() or (folder.is_dir() and not any(folder.iterdir()))


class Folders:
    def __init__(self, parent: Path | None, keep_failed: int, keep_best: Path | None) -> None:
        if keep_best and not _may_replace(keep_best):
            raise ProblemError(
                f"keep_best is {keep_best}, which holds other files and would be replaced; name a new folder"
            )
        self._parent, self._keep_failed, self._keep_best = parent, keep_failed, keep_best
        self._lock = threading.Lock()
        self._failed = self._in_use = self._most_in_use = 0
        self._recent: dict[str, dict[str, Path]] = {}  # by point and case: finished, and perhaps about to be the best

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Folders, (self._parent, self._keep_failed, None)  # on another machine nobody says which is best

    @property
    def keeps_best(self) -> bool:
        return self._keep_best is not None

    @property
    def written(self) -> list[Path]:
        return [folder for folder in (self._parent, self._keep_best) if folder]

    def create(self) -> Path:
        try:
            if self._parent:
                self._parent.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix="agps-run-", dir=self._parent))
        except OSError as error:
            raise failures.unusable(self._parent or Path(tempfile.tempdir or "/tmp"), error.strerror) from error
        with self._lock:
            self._in_use += 1
            self._most_in_use = max(self._most_in_use, self._in_use)
        return folder

    def discard(self, folder: Path) -> None:
        with self._lock:
            self._in_use -= 1
        disk.remove(folder)

    def failed(self, folder: Path, request: Request) -> bool:
        """Keep or discard a failed simulation's folder, and return whether it is kept.

        The first ones are kept, since messages have named them.
        """
        with self._lock:
            self._failed += 1
            kept = self._failed <= self._keep_failed
            self._in_use -= kept
        if not kept:
            self.discard(folder)
            return False
        with contextlib.suppress(OSError):
            (folder / POINT_FILE).write_text(describe(request))
        return True

    def finished(self, folder: Path, request: Request) -> None:
        if not self._keep_best:
            self.discard(folder)
            return
        with self._lock:
            self._in_use -= 1
            cases = self._recent[_key(request)] = self._recent.pop(_key(request), {})
            stale, cases[_case_folder(request)] = [cases.get(_case_folder(request))], folder
            # The search may be told of a result a whole poll after it finished.
            while len(self._recent) > 2 + (self._most_in_use > 1) * 2 * (self._most_in_use + len(request.x)):
                stale += self._recent.pop(next(iter(self._recent))).values()
        for each in filter(None, stale):
            disk.remove(each)

    def promote(self, request: Request, simulation: str) -> None:
        """Make this request's folder the kept best one, if it was simulated and did not come from the cache."""
        with self._lock:
            folder = self._recent.get(_key(request), {}).pop(_case_folder(request), None)
            if not self._recent.get(_key(request), True):
                del self._recent[_key(request)]
        if folder and self._keep_best:
            if request.case is not None and _text(self._keep_best / POINT_FILE) != _key(request):
                _empty(self._keep_best, _key(request))  # its cases are those of another point
            # File by file, since Windows moves no folder in which a viewer has one open. Their point is named last.
            _empty(kept := _place_in(self._keep_best, request), "")
            shutil.copytree(folder, kept, symlinks=True, copy_function=shutil.move, dirs_exist_ok=True)
            (kept / SIMULATION_FILE).write_text(simulation)
            (kept / POINT_FILE).write_text(describe(request))
            disk.remove(folder)

    def staleness(self, answer: Request, simulation: str) -> list[str]:
        """Return a warning, unless the kept folder is that of the answer."""
        if not self._keep_best:
            return []
        point, kept_simulation = (
            _text(_place_in(self._keep_best, answer) / name) for name in (POINT_FILE, SIMULATION_FILE)
        )
        if point == describe(answer) and kept_simulation in (simulation, ""):
            return []
        holds = "those of another simulation" if point else "nothing"
        return [
            f"keep_best, {self._keep_best}, does not hold the answer's files but {holds}, since the answer came from "
            "the cache or its folder is gone; to get them, start at the answer without a cache"
        ]

    def clear(self) -> None:
        while self._recent:
            for folder in self._recent.popitem()[1].values():
                disk.remove(folder)
