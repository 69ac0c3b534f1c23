"""This module digests files and whole folders, quickly enough to do so at the start of every call."""

import hashlib
import importlib.util
import os
import re
import stat
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import islice
from typing import NamedTuple

from agps import disk
from agps.identity import system

MOST_FILES = 30_000  # in all folders together; those nearest to the top come first
MOST_BYTES, MOST_BYTES_IN_ALL = 2**24, 2**27  # that are read. Beyond that, size and date stand for the content
ABSENT = "absent"
# Pictures, logs, editors' backups and the like, which people leave beside a model and no model reads.
_BY_PRODUCT = re.compile(
    r"\..*|~\$.*|.*(~|\.(agps|pyc|log|png|svg|pdf|md|html|ipynb|bak|swp))|nohup\.out|slurm-.*\.out"
)
_TABLE_HEAD = b"number,status,eps"
_TOOLING = re.compile(r"\..*|.*\.agps|__pycache__|node_modules|agps-run-.*|agps-jobs")


class File(NamedTuple):
    digest: str
    size: int = 0
    modified: int = 0  # in nanoseconds
    changed: int = 0  # which a copy that keeps the date cannot keep


def files_under(folders: Iterable[str], skipped: Collection[str]) -> Iterator[str]:
    waiting, met, count = deque(folders), set(), 0
    while waiting and count < MOST_FILES:
        folder = waiting.popleft()
        if folder in skipped or (real := os.path.realpath(folder)) in met:
            continue
        met.add(real)
        try:
            with os.scandir(folder) as listing:
                entries = sorted(listing, key=lambda entry: entry.name)
            if _is_tooling({entry.name for entry in entries}, folder):
                continue
            for entry in entries[: MOST_FILES - count]:
                if _is_by_product(entry):
                    continue
                if entry.is_dir():
                    waiting.append(entry.path)
                elif os.path.join(real, entry.name) not in skipped:
                    count += 1
                    yield entry.path
        except OSError:
            continue


def worth_watching(path: str) -> str | None:
    """Return the file to watch for one that was opened, or None for a system file or a library, which has a version."""
    if path.endswith(".pyc") and "__pycache__" in path:
        try:
            path = importlib.util.source_from_cache(path)
        except ValueError:
            return None
    return None if system.is_library(path) or is_system_path(path) else path


def is_system_path(path: str) -> bool:
    """Tell whether a path only shows the machine's state. Memory disks and mounted media hold data like any other."""
    return path.startswith(("/proc/", "/sys/", "/dev/", "/run/")) and not path.startswith(("/dev/shm/", "/run/media/"))


def digests(paths: Iterable[str], known: Mapping[str, File]) -> dict[str, File]:
    """Return the digest of each path. A file whose size and dates are the known ones is not read again."""
    found, allowance, outlets = {}, MOST_BYTES_IN_ALL, _outlets()
    for path in paths:
        try:
            status = os.stat(path)
            if stat.S_ISDIR(status.st_mode):
                found[path] = _listing(path, outlets)
                continue
            if not stat.S_ISREG(status.st_mode) or (status.st_dev, status.st_ino) in outlets:
                continue
            stamp = status.st_size, status.st_mtime_ns, disk.last_change(path, status)
            if path in known and known[path][1:] == stamp:
                found[path] = known[path]
            elif status.st_size <= min(MOST_BYTES, allowance):
                allowance -= status.st_size
                with open(path, "rb", buffering=0) as file:
                    found[path] = File(hashlib.sha256(file.read()).hexdigest()[:16], *stamp)
            else:
                found[path] = File(f"{status.st_size} {status.st_mtime_ns}", *stamp)
        except (OSError, ValueError):
            found[path] = File(ABSENT)
    return found


def whole_digest(path: str, known: Iterable[File]) -> File:
    """Digest all of a file, however large, unless a known one has its size and dates. Raises OSError."""
    status = os.stat(path)
    stamp = status.st_size, status.st_mtime_ns, disk.last_change(path, status)
    for file in (each for each in known if each[1:] == stamp):
        return file
    with open(path, "rb") as opened:
        return File(hashlib.file_digest(opened, "sha256").hexdigest()[:16], *stamp)


def _listing(folder: str, outlets: Collection[tuple[int, int]]) -> File:
    """Digest the names in a folder, since a simulation that lists it may read whatever is there."""
    with os.scandir(folder) as entries:
        names = [each for each in islice(entries, MOST_FILES) if not _is_by_product(each)]
    dates = {each.name: os.lstat(each) for each in names}  # on Windows, an entry's own status has no inode
    dates = {name: status for name, status in dates.items() if (status.st_dev, status.st_ino) not in outlets}
    latest = max((disk.last_change(os.path.join(folder, name), each) for name, each in dates.items()), default=0)
    return File(hashlib.sha256(ascii(sorted(dates)).encode()).hexdigest()[:16], len(dates), latest, latest)


def _is_by_product(entry: os.DirEntry[str]) -> bool:
    if entry.is_dir():
        return bool(_TOOLING.fullmatch(entry.name)) or os.path.isfile(os.path.join(entry.path, "index", "cache.db"))
    return bool(_BY_PRODUCT.fullmatch(entry.name)) or _is_own(entry.path)


def _outlets() -> set[tuple[int, int]]:
    """Return the device and inode of each file that this process's own output goes to."""
    try:
        return {(status.st_dev, status.st_ino) for status in map(os.fstat, (1, 2)) if status.st_ino}
    except OSError:
        return set()


def _is_tooling(names: Collection[str], folder: str) -> bool:
    """Tell whether a folder is a Python environment, a cache directory, or a simulation's folder that agps has kept."""
    if "pyvenv.cfg" in names or "conda-meta" in names or "agps-point.json" in names:
        return True
    return "runs" in names and os.path.isfile(os.path.join(folder, "index", "cache.db"))


def _is_own(path: str) -> bool:
    """Tell whether a file is a problem file, or a table that `sweep` or `export` wrote."""
    if path.endswith(".csv") and os.path.isfile(path) and os.access(path, os.R_OK):
        with open(path, "rb") as file:
            return file.read(len(_TABLE_HEAD)) == _TABLE_HEAD
    return _is_problem_file(path)


def _is_problem_file(path: str) -> bool:
    """Tell whether a file is a problem file.

    What it says of the simulation is in the fingerprint, and the rest is meant to be edited between calls.
    """
    if not path.endswith(".toml") or not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return b"[evaluator" in file.read(2**20).replace(b"\0", b"")
