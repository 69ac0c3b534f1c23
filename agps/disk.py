"""This module holds the file operations that differ between Linux, macOS and Windows. Every call here blocks."""

import contextlib
import errno
import os
import re
import shutil
import stat
import sys
import time
from collections.abc import Callable
from pathlib import Path

# Windows refuses to delete or replace a file that a virus scanner, or any other reader, has open for a moment.
PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0) if sys.platform == "win32" else ()
NETWORK_FILE_SYSTEMS = re.compile(
    r"nfs|cifs|smb|lustre|gpfs|beegfs|ceph|gluster|afs|panfs|9p|sshfs|dvs|daos|gfs2|ocfs2|pvfs|weka|quobyte|virtiofs"
)
_RESERVED = r"|^(?=(?i:con|prn|aux|nul|com[\d¹²³]|lpt[\d¹²³]) *(\.|$)).|[. ]$" * (sys.platform == "win32")

if sys.platform == "win32":
    import ctypes
    import msvcrt
    from ctypes import wintypes

    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    _kernel.CreateFileW.restype = wintypes.HANDLE
    _AT_ONCE, _EXCLUSIVE, _LOCK_VIOLATION = 1, 2, 33
    _READ_ATTRIBUTES, _SHARE_ALL, _OPEN_EXISTING, _FOLDERS_TOO, _EPOCH = 0x80, 7, 3, 0x02000000, 116444736 * 10**9

    def _far_byte() -> bytes:
        """Return the OVERLAPPED of a byte that no file reaches, since a lock on Windows forbids reading too."""
        pointer = bytes(ctypes.sizeof(wintypes.HANDLE))
        return 2 * pointer + (2**62).to_bytes(8, "little") + pointer

    def lock(descriptor: int, shared: bool) -> None:
        """Lock an open file. Raises BlockingIOError if it is taken, and another OSError where there are no locks."""
        handle, place = wintypes.HANDLE(msvcrt.get_osfhandle(descriptor)), ctypes.create_string_buffer(_far_byte())
        if not _kernel.LockFileEx(handle, _AT_ONCE | _EXCLUSIVE * (not shared), 0, 1, 0, place):
            code = ctypes.get_last_error()
            raise BlockingIOError if code == _LOCK_VIOLATION else ctypes.WinError(code)

    def unlock(descriptor: int) -> None:
        handle, place = wintypes.HANDLE(msvcrt.get_osfhandle(descriptor)), ctypes.create_string_buffer(_far_byte())
        _kernel.UnlockFileEx(handle, 0, 1, 0, place)

    def last_change(path: str, status: os.stat_result) -> int:
        """Return when a file last changed in any way, in nanoseconds. `st_ctime` is its creation here."""
        opened = _kernel.CreateFileW(path, _READ_ATTRIBUTES, _SHARE_ALL, None, _OPEN_EXISTING, _FOLDERS_TOO, None)
        handle, times = wintypes.HANDLE(opened), (ctypes.c_int64 * 5)()  # FILE_BASIC_INFO; the fourth is ChangeTime
        _kernel.GetFileInformationByHandleEx(handle, 0, times, ctypes.sizeof(times))
        _kernel.CloseHandle(handle)
        return int(times[3] - _EPOCH) * 100 if times[3] else status.st_mtime_ns  # FAT keeps no such time

else:
    import fcntl

    def lock(descriptor: int, shared: bool) -> None:
        """Lock an open file. Raises BlockingIOError if it is taken, and another OSError where there are no locks."""
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)

    def unlock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_UN)

    def last_change(path: str, status: os.stat_result) -> int:
        """Return when a file last changed in any way, in nanoseconds."""
        return status.st_ctime_ns


def sync(descriptor: int) -> None:
    """Make what was written survive a power cut. On macOS, `fsync` leaves it in the drive's own cache."""
    if sys.platform == "darwin":
        with contextlib.suppress(OSError):  # network disks refuse it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """Write a folder to disk, so that a new file in it survives a power cut. NTFS sees to that itself."""
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        with contextlib.suppress(OSError):  # some network file systems refuse it
            sync(descriptor)
        os.close(descriptor)


def replace(draft: Path, target: Path) -> None:
    """Put a finished file in its place, in one step."""
    _patiently(lambda: os.replace(draft, target))


def remove(path: Path) -> None:
    """Delete a file or a folder as far as possible, also if parts of it are read-only."""

    def attempt() -> None:
        if path.is_symlink() or not path.is_dir():
            _unprotect(path)
            path.unlink(missing_ok=True)
            return
        shutil.rmtree(path, ignore_errors=True)
        if path.exists():
            for each in (path, *path.rglob("*")):
                _unprotect(each)
            shutil.rmtree(path)

    with contextlib.suppress(OSError):
        _patiently(attempt)


def _unprotect(path: Path) -> None:
    """Make a path writable. Windows protects a file by its own mode, and other systems by that of its folder."""
    if not path.is_symlink() and (path.is_dir() or (sys.platform == "win32" and path.exists())):
        path.chmod(stat.S_IRWXU)


def _patiently(action: Callable[[], None]) -> None:
    for pause in PAUSES:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def link(source: Path, place: Path) -> None:
    """Make a symbolic link to a file, or a copy where links need a privilege, as on Windows."""
    with contextlib.suppress(OSError):
        place.symlink_to(source)
    if not place.exists():
        shutil.copy(source, place)


def set_date(path: Path, seconds: float) -> None:
    """Set the date of a file, and never that of the original behind a link."""
    if os.utime in os.supports_follow_symlinks:
        os.utime(path, (seconds, seconds), follow_symlinks=False)
        return
    if path.is_symlink():
        source = path.resolve()
        path.unlink()
        shutil.copy(source, path)
    os.utime(path, (seconds, seconds))


def plain_name(text: str) -> str:
    """Make the name of a file from any text, with a percent code for each character that this system refuses."""
    return re.sub(r"^\.|[^\w .-]" + _RESERVED, lambda found: f"%{ord(found[0]):02X}", text)


def is_closed_pipe(error: OSError) -> bool:
    """Tell whether a write has failed because its reader has left."""
    return error.errno == errno.EPIPE or (
        sys.platform == "win32" and (error.errno, error.filename) == (errno.EINVAL, None)
    )


def network_file_system(path: Path, mounts: Path = Path("/proc/mounts")) -> str | None:
    """Name the kind of network file system that holds a path, as far as the system tells."""
    resolved = path.resolve()  # which also replaces the letter of a mapped drive
    if resolved.drive.startswith("\\\\"):
        return "a Windows share"
    try:
        rows = [line.split() for line in mounts.read_text(errors="replace").splitlines()]
    except OSError:
        return None
    kinds = {Path(row[1].replace("\\040", " ")): row[2] for row in rows if len(row) > 2}
    kind = next((kinds[folder] for folder in (resolved, *resolved.parents) if folder in kinds), "")
    return kind if NETWORK_FILE_SYSTEMS.search(kind) else None
