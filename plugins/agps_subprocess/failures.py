"""This module tells why a program failed: from its last output, or by a fault of the machine and of no point."""

import contextlib
import errno
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple, NoReturn, Self

from agps import EvaluatorUnavailableError, ProblemError, ProgramNotFoundError
from agps.processes import find_program
from agps_subprocess import scanning
from agps_subprocess.scanning import TextFile

STDOUT, STDERR = "agps-stdout.txt", "agps-stderr.txt"


class Streams(NamedTuple):
    stdout: str
    stderr: str

    @classmethod
    def of_steps(cls, count: int) -> list[Self]:
        earlier = [cls(f"agps-stdout-{step}.txt", f"agps-stderr-{step}.txt") for step in range(1, count)]
        return [*earlier, cls(STDOUT, STDERR)]


def is_stream(file: str) -> bool:
    return bool(re.fullmatch(r"agps-std(?:in|out|err)(?:-[0-9]+)?\.\w+", file))


def spoken(file: str) -> str:
    """Return what a message calls a file, such as "standard output"."""
    if found := re.fullmatch(r"agps-stdout(?:-([0-9]+))?\.txt", file):
        return "standard output" + f" of step {found[1]}" * bool(found[1])
    return file


_EXHAUSTED = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EAGAIN}
_FULL = re.compile("No space left on device|Disk quota exceeded|not enough space on the disk", re.IGNORECASE)
_NO_STEP = re.compile(r"srun: error: Unable to (create step|confirm allocation) for job")
NEARLY_FULL = 2**20


def require_program(label: str, program: str, env: Mapping[str, str]) -> None:
    if find_program(program, env):
        return
    if os.path.isfile(program):
        raise ProblemError(f"{label} starts with {program}, which is not executable; put its interpreter first")
    fix = "give each argument as its own item" if " " in program else "install it, or give its full path"
    message = f"{label} starts with {program!r}, but there is no such program; {fix}"
    raise ProgramNotFoundError(message) from FileNotFoundError(program)


def blame_start(label: str, program: str, error: OSError, has_run: bool) -> NoReturn:
    """Raise the error that says who is to blame for a program that could not be started."""
    if error.errno in _EXHAUSTED or error.errno == errno.E2BIG:
        raise error
    if has_run:
        raise EvaluatorUnavailableError(f"{program} can no longer be started: {error.strerror}; restore it") from error
    if error.errno == errno.ENOENT:
        raise ProgramNotFoundError(
            f"{label} starts with {program}, but it or the interpreter on its #! line is missing; "
            "install that, and save a script with Unix line ends"
        ) from error
    raise ProblemError(
        f"{label} starts with {program}, which cannot be started: {error.strerror}; put its interpreter first"
    ) from error


def check_room(folder: Path) -> None:
    """Raise OSError on a full disk, where a log may have lost its last lines though the program exited with 0."""
    with contextlib.suppress(FileNotFoundError):
        if shutil.disk_usage(folder).free < NEARLY_FULL:  # only writing tells, for some file systems report nothing
            with tempfile.TemporaryFile(dir=folder) as probe:
                probe.write(bytes(8192))


def check_not_exhausted(error: Exception, last_lines: list[str], folder: Path) -> None:
    """Raise EvaluatorUnavailableError if the error, or the program's last lines, show that something ran out."""
    if isinstance(error, OSError) and error.errno in _EXHAUSTED:
        raise unusable(folder.parent, error.strerror) from error
    for line in filter(_FULL.search, last_lines):
        raise unusable(folder.parent, line.strip()) from error
    for line in filter(_NO_STEP.search, last_lines):
        raise EvaluatorUnavailableError(
            f"{line.strip()}; run again in an allocation that has time left, and room for the step"
        ) from error


def unusable(workdir: Path, cause: str | None) -> EvaluatorUnavailableError:
    return EvaluatorUnavailableError(
        f"no simulation can run in {workdir}: {cause}; make room, use fewer workers or give another workdir, "
        "and run again"
    )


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
    """An OutputTail holds the ends of a program's two streams and of its output files, without backtraces."""

    def __init__(self, streams: Iterable[TextFile], files: Iterable[TextFile]) -> None:
        self._in_files = [line for file in files for line in _without_frames(file)]
        self.stdout, self.stderr = map(_without_frames, streams)

    def reason(self) -> str:
        """Return the line that is likeliest to name the cause, if any sounds like one."""
        alarms = _alarms(self.stderr)
        if alarms:  # what follows the first is mostly its consequence, but Python ends with what it died of
            return alarms[-1] if re.match(r"[\w.]+(?:Error|Exception)\b", alarms[-1]) else alarms[0]
        return "".join((_alarms(self.stdout) or _alarms(self._in_files))[-1:])

    def details(self, said: str, with_stdout: bool) -> list[str]:
        """Return the streams' last lines that `said` lacks. Alarming lines are shown even if much has followed them."""
        details = []
        for name, lines, count in (("stderr", self.stderr, 10), ("stdout", self.stdout, 5 * with_stdout)):
            ending = [*_alarms(lines[:-count])[-3:], *lines[-count:]] if count else []
            if ending := [line for line in ending if not said.endswith(f": {line.strip()}")]:
                details.append(f"end of {name}: " + "\n    ".join(ending).lstrip())
        return details


def _alarms(lines: list[str]) -> list[str]:
    return [line.strip() for line in lines if _ALARM.search(line) and not _NO_CAUSE.search(line)]


def _without_frames(file: TextFile) -> list[str]:
    try:
        lines = scanning.tail(file, LOOKED_AT)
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
