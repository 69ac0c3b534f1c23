"""Faults of the machine or the installation, for which no point is to blame."""

import contextlib
import errno
import os
import re
import shutil
import tempfile
from pathlib import Path
from typing import NoReturn

from agps import EvaluatorUnavailableError, ProblemError, ProgramNotFoundError

_EXHAUSTED = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EAGAIN}
_FULL = re.compile("No space left on device|Disk quota exceeded|not enough space on the disk", re.IGNORECASE)
NEARLY_FULL = 2**20


def require_program(label: str, program: str, search_path: str | None) -> None:
    if shutil.which(program, path=search_path):
        return
    if os.path.isfile(program):
        raise ProblemError(f"{label} starts with {program}, which is not executable; put its interpreter first")
    fix = "give each argument as its own item" if " " in program else "install it, or give its full path"
    message = f"{label} starts with {program!r}, but there is no such program; {fix}"
    raise ProgramNotFoundError(message) from FileNotFoundError(program)


def blame_start(label: str, program: str, error: OSError, has_run: bool) -> NoReturn:
    """Raise what it means that a program could not be started."""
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
    """Raises OSError on a full disk, where a log may have lost its last lines though the program exited with 0."""
    with contextlib.suppress(FileNotFoundError):
        if shutil.disk_usage(folder).free < NEARLY_FULL:  # only writing tells, for some file systems report nothing
            with tempfile.TemporaryFile(dir=folder) as probe:
                probe.write(bytes(8192))


def check_not_exhausted(error: Exception, last_lines: list[str], folder: Path) -> None:
    """Raises EvaluatorUnavailableError if the error, or the program's last lines, show that something ran out."""
    if isinstance(error, OSError) and error.errno in _EXHAUSTED:
        raise unusable(folder.parent, error.strerror) from error
    for line in filter(_FULL.search, last_lines):
        raise unusable(folder.parent, line.strip()) from error


def unusable(workdir: Path, cause: str | None) -> EvaluatorUnavailableError:
    return EvaluatorUnavailableError(
        f"no simulation can run in {workdir}: {cause}; make room, use fewer workers or give another workdir, "
        "and run again"
    )
