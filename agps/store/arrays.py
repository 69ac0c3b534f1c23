"""A shelf keeps long arrays, so that neither memory nor the journal grows with them. Every call here blocks."""

import functools
import hashlib
import os
import re
import tempfile
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from agps import disk
from agps.errors import StoreError
from agps.outputs import Array, Outputs, Shelved, entries_of, extremes_of, from_entries, joined

LONGEST_INLINE = 32  # numbers
NUMBER = np.dtype("<f8")


class Shelf(ABC):
    def shelve(self, outputs: Outputs) -> Outputs:
        entries = dict(entries_of(outputs))
        for name, entry in entries.items():
            if isinstance(entry, np.ndarray) and entry.size > LONGEST_INLINE:
                key = self._write(entry.astype(NUMBER, copy=False).tobytes())
                entries[name] = self.entry(key, entry.size, *extremes_of(outputs, name))
        return from_entries(entries)

    def entry(self, key: str, size: int, least: float, greatest: float) -> Shelved:
        return Shelved(key, size, least, greatest, functools.partial(self._load, key, size))

    def _load(self, key: str, size: int) -> Array:
        return np.frombuffer(self._read(key, size * NUMBER.itemsize), NUMBER)

    @abstractmethod
    def _write(self, data: bytes) -> str: ...

    @abstractmethod
    def _read(self, key: str, length: int) -> bytes: ...


class FolderShelf(Shelf):
    """A FolderShelf keeps arrays in a cache directory, in files named by digest, so equal arrays are kept once."""

    def __init__(self, directory: Path) -> None:
        self._folder = directory / "arrays"

    def _write(self, data: bytes) -> str:
        key = _digest(data)
        try:
            self._read(key, len(data))
        except StoreError:
            self._folder.mkdir(parents=True, exist_ok=True)
            draft = self._folder / f"{key}.{os.getpid()}-{id(self):x}"
            try:
                with draft.open("wb") as file:
                    file.write(data)
                    file.flush()
                    disk.sync(file.fileno())
                disk.replace(draft, self._folder / key)
            finally:
                draft.unlink(missing_ok=True)
            disk.sync_folder(self._folder)
        return key

    def _read(self, key: str, length: int) -> bytes:
        path = self._folder / key
        try:
            data = path.read_bytes() if re.fullmatch("[0-9a-f]+", key) else b""
        except OSError as error:
            raise StoreError(f"cannot read the array {path}: {error.strerror}; copy a cache directory whole") from None
        if _digest(data) != key:
            raise StoreError(f"the array {path} is damaged; a run that needs it simulates its point again")
        return data


class ScratchShelf(Shelf):
    """A ScratchShelf serves a run without a cache. It is one nameless file, which goes when its last array does."""

    def __init__(self) -> None:
        self._lock = threading.Lock()

    @functools.cached_property
    def _file(self) -> Any:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def _write(self, data: bytes) -> str:
        with self._lock:
            offset = self._file.seek(0, os.SEEK_END)
            self._file.write(data)
            self._file.flush()
        return str(offset)

    def _read(self, key: str, length: int) -> bytes:
        with self._lock:
            self._file.seek(int(key))
            data: bytes = self._file.read(length)
        return data


def outputs_to_json(outputs: Outputs) -> dict[str, Any]:
    def value(entry: Any) -> Any:
        if not isinstance(entry, Shelved):
            return entry
        if entry.parts:
            return {"joined": list(map(value, entry.parts))}
        return {"array": entry.key, "size": entry.size, "least": entry.least, "greatest": entry.greatest}

    return {name: value(entry) for name, entry in entries_of(outputs).items()}


def outputs_from_json(values: Mapping[str, Any], shelf: Shelf) -> Outputs:
    def entry(value: Any) -> float | Array | Shelved:
        if isinstance(value, dict) and "joined" in value:
            return joined(list(map(entry, value["joined"])))
        if isinstance(value, dict):
            return shelf.entry(value["array"], value["size"], float(value["least"]), float(value["greatest"]))
        return np.array(list(map(float, value))) if isinstance(value, list) else float(value)

    return from_entries({name: entry(value) for name, value in values.items()})


def is_readable(outputs: Outputs, names: Iterable[str]) -> bool:
    """Tell whether the arrays among the named outputs are still whole on their shelf."""
    try:
        for entry in map(entries_of(outputs).get, names):
            if isinstance(entry, Shelved):
                entry.load()
    except StoreError:
        return False
    return True


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
