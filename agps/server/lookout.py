"""The server's surroundings as one text, which a client keeps with its cache and compares before each run."""

import hashlib
import json
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from agps.evaluator import Evaluator
from agps.identity.files import ABSENT
from agps.identity.footprint import Footprint
from agps.identity.survey import Survey, Surveyor


class Lookout:
    def __init__(self, evaluator: Evaluator, depends_on: Sequence[Path], cache: Path | None) -> None:
        self._evaluator, self._depends_on, self._skipped = evaluator, depends_on, [cache] if cache else []
        self._last = Survey()  # with no salt, so that a restart changes nothing
        self._looked_at = 0
        self._digest = ""

    def digest(self) -> str:
        """It stays as it is when the simulation has only written files, or has shown which it reads. It blocks."""
        since, self._looked_at = self._looked_at, time.time_ns()
        surveyor = Surveyor(self._evaluator, self._depends_on, self._skipped, Footprint())
        written = [os.path.abspath(path) for path in getattr(self._evaluator, "writes", list)()]
        earlier = replace(self._last, written=written)
        now = self._last = surveyor.look(earlier)
        edited = any(file.changed >= since for path, file in now.files.items() if path not in earlier.files)
        if not self._digest or edited or surveyor.changes(earlier, now):
            files = sorted((Path(path).name, file.digest) for path, file in now.files.items() if file.digest != ABSENT)
            parts = files, now.libraries, now.contents, now.environment
            self._digest = hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]
        return self._digest
