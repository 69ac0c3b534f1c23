"""Why a program failed, in its own words."""

import re
from collections.abc import Sequence
from pathlib import Path

from agps_subprocess import scanning
from agps_subprocess.streams import Streams, is_stream

LOOKED_AT = 2**18  # bytes at the end of each stream
_FRAME = re.compile(
    r"""
    \s*(?: \#\d+\s | at\s+\S+(?::\d+|\(.*\)$) | \.\.\.\ \d+\ more | from\ \S+:\d+ | \[\ ?\d+\]\ \S | @\ \S
         | File\ ".*",\ line\ \d+ | Image\s+PC\s+Routine | \[Previous\ line\ repeated | [-=*]{10,}$ )
    | \s+\d+:\ \S+$ | .*\[\ ?\d+\]\ .*0x[0-9a-f]{4} | .*\[0x[0-9a-f]{6,}\]$ | \S+\s+[0-9A-F]{16}\s | \s+\S+:\d+\ \+0x
    | (?i:.{0,40}(?:back|stack\ ?)trace(?:\ for\ this\ error)?:$) | Traceback\ \(most\ recent
    """,
    re.VERBOSE,
)
_ALARM = re.compile(
    r"error(?!s|\w* *(?:=|norm|estimate))|exception|fatal|severe|panic|abort|cannot|can't|could not|unable to|"
    r"failed|not found|no such|denied|diverge|segmentation|invalid|assert",
    re.IGNORECASE,
)
_NO_CAUSE = re.compile(
    r"MPI_ABORT|mpi(?:run|exec)|^\W*warning|\b(?:no|0) (?:error|fail)|^ERROR STOP\W*\d*$", re.IGNORECASE
)


class OutputTail:
    """The ends of a program's two streams and of its output files, without backtraces."""

    def __init__(self, folder: Path, streams: Streams, files: Sequence[str]) -> None:
        self._in_files = [line for name in files if not is_stream(name) for line in _without_frames(folder / name)]
        self.stdout, self.stderr = (_without_frames(folder / name) for name in streams)

    def reason(self) -> str:
        """The line that is likeliest to name the cause, if any sounds like one."""
        alarms = _alarms(self.stderr)
        if alarms:  # what follows the first is mostly its consequence, but Python ends with what it died of
            return alarms[-1] if re.match(r"[\w.]+(?:Error|Exception)\b", alarms[-1]) else alarms[0]
        return "".join((_alarms(self.stdout) or _alarms(self._in_files))[-1:])

    def details(self, said: str, with_stdout: bool) -> list[str]:
        """What `said` does not hold yet. Alarming lines are shown even if much has followed them."""
        details = []
        for name, lines, count in (("stderr", self.stderr, 10), ("stdout", self.stdout, 5 * with_stdout)):
            ending = [*_alarms(lines[:-count])[-3:], *lines[-count:]] if count else []
            if ending := [line for line in ending if not said.endswith(f": {line.strip()}")]:
                details.append(f"end of {name}: " + "\n    ".join(ending).lstrip())
        return details


def _alarms(lines: list[str]) -> list[str]:
    return [line.strip() for line in lines if _ALARM.search(line) and not _NO_CAUSE.search(line)]


def _without_frames(path: Path) -> list[str]:
    try:
        lines = scanning.tail(path, LOOKED_AT)
    except OSError:
        return []
    kept, place = [], ""
    for line in (line[:300] for line in lines):
        if line.startswith('  File "'):
            place = line
        elif not _FRAME.match(line) and not (place and line.startswith("    ")):
            kept += [place, line] if place else [line]  # Python's last frame says where it happened
            place = ""
    return kept
