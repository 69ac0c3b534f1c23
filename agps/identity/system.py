"""This module describes the process that a simulation runs in: its environment, its libraries, and the user's code."""

import functools
import hashlib
import os
import platform
import re
import sys
import sysconfig
from pathlib import Path

# These differ from one terminal, login or batch job to the next.
_TRANSIENT = re.compile(
    r"""_|__.*|(OLD)?PWD|SHLVL|TE?MP(DIR)?|(COLOR)?TERM.*|COLUMNS|LINES|(WAYLAND_)?DISPLAY|WINDOWID|STY|HOSTNAME|PS\d
    |(NO|FORCE)_COLOR|LS_COLORS|XAUTHORITY|INVOCATION_ID|JOURNAL_STREAM|.*_(PID|SESSION|SESSION_ID|SOCK)|PYTHONHASHSEED
    |(SESSION|CLIENT)NAME|LOGONSERVER|PROMPT|PE|PE_HOSTFILE|N(SLOTS|HOSTS|QUEUES|CPUS)|QUEUE|REQ(UEST|NAME)|RESTARTED
    |(EFC|FPS_BROWSER)_.*
    |(SSH|XDG|DBUS|TMUX|GNOME|KONSOLE|ITERM|KITTY|WT|VSCODE|JPY|PYTEST|SLURMD?|PBS|LSB|SGE|JOB|GITHUB|AGPS)(_.*)?""",
    re.VERBOSE,
)
_SECRET = re.compile(r"TOKEN|SECRET|PASSW|PASSPHRASE|CREDENTIAL|(^|_)(PASS|PIN|AUTH|(API)?KEY)($|_)", re.IGNORECASE)
_OWN_FOLDERS = ("agps", *(f"agps_{each}" for each in ("dask", "fmu", "http", "python", "queue", "slurm", "subprocess")))


def environment(salt: str) -> dict[str, str]:
    """Return 16 salted bits of each environment variable: enough to notice a change, too few to give a value away."""
    return {
        name: hashlib.sha256(os.fsencode(f"{salt} {name} {value}")).hexdigest()[:4]
        for name, value in list(os.environ.items())
        if not _TRANSIENT.fullmatch(name) and not _SECRET.search(name)
    }


def libraries() -> dict[str, str]:
    """Return each library's version by name, but for that of agps: an upgrade must not cost a stored run anything."""
    versions = dict(each for folder in reversed(sys.path) for each in _installed_in(folder))
    return {name: version for name, version in versions.items() if name != "agps"} | {
        "Python": platform.python_version()
    }


def own_modules() -> dict[str, str]:
    """Return the files of the loaded modules that are the user's own, by the modules' names."""
    files = {name: file_of(module) for name, module in list(sys.modules.items())}
    return {name: os.path.abspath(file) for name, file in files.items() if file and not is_library(file)}


def file_of(module: object) -> str | None:
    try:  # not getattr, which would wake a module that loads lazily
        file = object.__getattribute__(module, "__dict__").get("__file__")
    except AttributeError:
        return None
    return file if isinstance(file, str) else None


def is_library(file: str) -> bool:
    return file.startswith(_library_folders()) or "site-packages" in file or "dist-packages" in file


@functools.cache
def _library_folders() -> tuple[str, ...]:
    """Return the folders of the standard library, of agps, and of packages installed elsewhere on the path."""
    ours = Path(__file__).parents[2]
    folders = [Path(sysconfig.get_path("stdlib")), Path(sys.base_exec_prefix, "DLLs")]
    folders += [place / name for name in _OWN_FOLDERS for place in (ours, ours / "plugins")]
    others = [entry for entry in sys.path if entry and "-packages" not in entry]
    folders += [Path(entry, name) for entry in others for name, _ in _installed_in(entry)]
    return tuple(f"{folder}{os.sep}" for folder in folders)


def _installed_in(folder: str) -> list[tuple[str, str]]:
    try:
        found = [re.fullmatch(r"([^-]+)-(.+)\.dist-info", name) for name in os.listdir(folder)]
    except (OSError, TypeError):
        return []
    return [(each[1].lower(), each[2]) for each in found if each]
