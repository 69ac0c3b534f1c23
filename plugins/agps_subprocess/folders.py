"""A fresh folder for each simulation, and the few that are kept afterwards."""

import contextlib
import json
import re
import shutil
import tempfile
import threading
from pathlib import Path
from typing import Any

from agps import ProblemError, Request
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
    """The same for all cases of a point."""
    return json.dumps(_point(request), default=str)


def _case_folder(request: Request) -> str:
    """Within the kept one. Any name makes a plain folder of its own."""
    return (
        ""
        if request.case is None
        else re.sub(r"^\.|[^\w .-]", lambda found: f"%{ord(found[0]):02X}", request.case.name)
    )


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
        shutil.rmtree(folder, ignore_errors=True)

    def failed(self, folder: Path, request: Request) -> bool:
        """Whether the folder is kept. The first ones are, since messages have named them."""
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
            shutil.rmtree(each, ignore_errors=True)

    def promote(self, request: Request, simulation: str) -> None:
        """Make this request's folder the kept best one, if it was simulated and did not come from the cache."""
        with self._lock:
            folder = self._recent.get(_key(request), {}).pop(_case_folder(request), None)
            if not self._recent.get(_key(request), True):
                del self._recent[_key(request)]
        if folder and self._keep_best:
            kept = self._keep_best / _case_folder(request)
            (folder / POINT_FILE).write_text(describe(request))
            (folder / SIMULATION_FILE).write_text(simulation)
            if request.case is not None and _text(self._keep_best / POINT_FILE) != _key(request):
                shutil.rmtree(self._keep_best, ignore_errors=True)  # its cases are those of another point
                self._keep_best.mkdir(parents=True, exist_ok=True)
                (self._keep_best / POINT_FILE).write_text(_key(request))
            kept.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".agps-", dir=kept.parent) as beside:
                shutil.move(folder, Path(beside, "new"))  # may be a slow copy, so the old one stays until it is done
                if kept.exists():
                    kept.rename(Path(beside, "old"))
                Path(beside, "new").rename(kept)

    def staleness(self, answer: Request, simulation: str) -> list[str]:
        """A warning, unless the kept folder is that of the answer."""
        if not self._keep_best:
            return []
        point, kept_simulation = (
            _text(self._keep_best / _case_folder(answer) / name) for name in (POINT_FILE, SIMULATION_FILE)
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
                shutil.rmtree(folder, ignore_errors=True)
