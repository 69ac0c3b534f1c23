"""This module sends the Python files beside a named function with it, to a machine that shares no disk."""

import shutil
import tempfile
import weakref
from pathlib import Path


def pack(folder: str, function: str) -> dict[str, bytes]:
    """Return the folder's modules and the function's own package, if the function is defined there."""
    root, top = Path(folder), function.partition(":")[0].partition(".")[0]
    if not (root / f"{top}.py").is_file() and not (root / top).is_dir():
        return {}
    files = [*root.glob("*.py"), *(root / top).glob("**/*.py")]
    return {file.relative_to(root).as_posix(): file.read_bytes() for file in files if file.is_file()}


def unpack(sources: dict[str, bytes], owner: object) -> str:
    """Write the files into a folder that lasts as long as `owner`, and return that folder."""
    home = tempfile.mkdtemp(prefix="agps-sources-")
    weakref.finalize(owner, shutil.rmtree, home, ignore_errors=True)
    for name, content in sources.items():
        Path(home, name).parent.mkdir(parents=True, exist_ok=True)
        Path(home, name).write_bytes(content)
    return home
