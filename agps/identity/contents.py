"""This module reads a Python simulation's code and values one by one, and more widely than the fingerprint does.

The fingerprint is a key, so it can never change. This reading can: it includes what the code seems only to write, and
leaves out what belongs to one process, such as addresses. It tells why two keys differ, and doubts equal ones.
"""

import contextlib
import datetime
import dis
import functools
import os
import random
import re
import sys
import tempfile
import time
import types
import uuid
from collections import deque
from collections.abc import Iterator, Sized
from dataclasses import dataclass, field
from enum import Enum
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from agps.identity import fingerprint, system

MOST_ITEMS = 5000  # values that are told apart; the rest are digested in bulk
MOST_KEYS = 200  # of a dict whose entries are told apart
RECENT = 7 * 86400  # seconds for which a reading of the clock is taken for one
_ATOMS = (str, bytes, int, float, complex, range, Enum, os.PathLike, np.generic, type(None))
_BULK = (np.ndarray, list, tuple, deque, set, frozenset, dict, CodeType)
_HOLD_NO_DATA = {"ctypes", "_ctypes", "weakref", "_contextvars", "_abc", "typing", "_frozen_importlib"}


@dataclass
class Contents:
    digests: dict[str, str] = field(default_factory=dict)
    """The digest of each value, by a path such as `model.load`."""
    unreadable: list[str] = field(default_factory=list)
    files: set[str] = field(default_factory=set)
    """The files that a text among the values names."""
    settings: set[tuple[str, str]] = field(default_factory=set)
    """The globals of the user's modules that were met, as (module, name)."""
    sizes: dict[str, int | None] = field(default_factory=dict)
    """Each collection's length, or None for an int. Logs grow and counters count, and neither is overwritten."""


def contents_of(simulation: Any) -> Contents:
    """Return the contents of a function or evaluator.

    They are empty for one that declares its fingerprint, unless it has `contents` or wraps another evaluator.
    """
    if isinstance(declared := getattr(simulation, "contents", None), Contents):
        return declared
    if (declared := getattr(simulation, "fingerprint", None)) is not None:
        return contents_of(declared) if hasattr(declared, "evaluate") else Contents()
    reader = _Reader()
    reader.read_parts("", simulation)
    return reader.contents


class _Reader(fingerprint.Digester):
    def __init__(self) -> None:
        super().__init__()
        self.contents = Contents()
        self._paths: dict[int, tuple[object, str]] = {}
        self._path = ""
        self._texts_tried = 0

    def read_parts(self, path: str, value: Any) -> None:
        self._paths[id(value)], self._path = (value, path), path
        parts = list(self.parts(value))
        self._depth += 1
        for name, part in parts:
            step = re.fullmatch(r"the (?:value of|attribute) '(.*)'", name)
            self._read(f"{path}.{step[1]}".lstrip(".") if step else f"{path}: {name}".lstrip(": "), part)
        self._depth -= 1

    def _read(self, path: str, value: Any) -> None:
        digests, self._path = self.contents.digests, path
        while path in digests:
            path += "'"
        crowded = len(digests) > MOST_ITEMS or self._depth > fingerprint.MAX_DEPTH // 2
        if id(value) in self._paths:
            digests[path] = super().digest(self._paths[id(value)][1])
        elif type(value) is dict and not crowded and 0 < len(value) <= MOST_KEYS and all(map(_is_name, list(value))):
            self._paths[id(value)] = value, path
            digests[path] = self.digest(list(value))
            for key, item in list(value.items()):
                self._read(f"{path}[{key!r}]", item)
        elif crowded or isinstance(value, _ATOMS + _BULK) or _is_transient(value):
            digests[path] = self.digest(value)
            if isinstance(value, int | list | deque | set | dict):
                self.contents.sizes[path] = len(value) if isinstance(value, Sized) else None
        else:
            self.read_parts(path, value)

    def digest(self, value: Any) -> str:
        if isinstance(value, str | os.PathLike):
            self._note_file(os.fsdecode(value))
        return "passing" if _is_transient(value) else super().digest(value)  # caches hold this word

    def _note_file(self, text: str) -> None:
        if len(text) < 1000 and ("." in text or os.sep in text) and self._texts_tried < MOST_ITEMS:
            self._texts_tried += 1
            if os.path.isfile(text):
                self.contents.files.add(os.path.abspath(text))

    def _describe(self, value: Any) -> object:
        described = super()._describe(value)
        if isinstance(value, _BULK) and type(value) not in _BULK:  # a subclass has methods and attributes too
            described = described, self.digest(type(value)), self.digest(getattr(value, "__dict__", None))
        return described, str(value.dtype) if isinstance(value, np.ndarray) else None

    def _function_parts(self, function: FunctionType) -> Iterator[tuple[str, object]]:
        parts = dict(super()._function_parts(function))
        if self._is_users(function.__module__):
            names = _names_in(function.__code__)
            cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
            scope = {name: function.__globals__[name] for name in sorted(names & function.__globals__.keys())}
            self.contents.settings |= {(str(function.__globals__.get("__name__")), name) for name in scope}
            for name, cell in cells:
                with contextlib.suppress(ValueError):  # not assigned yet
                    scope[name] = cell.cell_contents
            scope |= {name: value for name, value in vars(function).items() if not name.startswith("__")}
            parts |= {f"the value of {name!r}": value for name, value in self._through_modules(scope, names)}
            self._note_imports(function.__code__, names)
        yield from parts.items()

    def _through_modules(self, scope: dict[str, Any], names: set[str]) -> Iterator[tuple[str, object]]:
        """Yield the values of a scope, and those that the code may reach through them as `package.module.name`."""
        waiting, met = deque(scope.items()), set()
        while waiting:
            path, value = waiting.popleft()
            yield path, value
            if isinstance(value, ModuleType) and id(value) not in met and self._is_users(value.__name__):
                met.add(id(value))
                for name in sorted(names & vars(value).keys()):
                    self.contents.settings.add((value.__name__, name))
                    waiting.append((f"{path}.{name}", vars(value)[name]))

    def _note_imports(self, code: CodeType, names: set[str]) -> None:
        """Note the globals that the code uses in modules that it imports itself.

        Such a module may or may not be loaded yet, so its values give no digests.
        """
        instructions = (each for inner in fingerprint.nested(code) for each in dis.get_instructions(inner))
        imported = {each.argval for each in instructions if each.opname == "IMPORT_NAME"} & sys.modules.keys()
        deque(self._through_modules({name: sys.modules[name] for name in imported}, names), 0)

    def _object_parts(self, value: Any, entry: object) -> Iterator[tuple[str, object]]:
        yield from super()._object_parts(value, None)  # with the attributes that its methods assign
        if not self._is_users(type(value).__module__) and _is_opaque(value):
            self.contents.unreadable.append(f"{self._path.partition(':')[0] or 'the cost'} ({type(value).__name__})")

    def _is_users(self, module_name: str | None) -> bool:
        """Tell whether a module is the user's own, by where it lies rather than by its name."""
        package = str(module_name).partition(".")[0]
        if (file := system.file_of(sys.modules.get(str(module_name)))) is None:
            return super()._is_users(module_name)
        return not system.is_library(file) or (package in self._roots and super()._is_users(module_name))


def _names_in(code: CodeType) -> set[str]:
    return {name for inner in fingerprint.nested(code) for name in inner.co_names}


def _is_name(key: object) -> bool:
    """Tell whether a dict's key is fit to be written to disk as part of a path."""
    return isinstance(key, str) and len(key) <= 24 and key not in os.environ.values()


def _is_opaque(value: Any) -> bool:
    """Tell whether an object is native and will not show its data, as a factorized matrix will not."""
    kind = type(value)
    if kind.__module__.partition(".")[0] in fingerprint.PLUMBING | _HOLD_NO_DATA or kind in _interpreter_types():
        return False
    try:
        value.__reduce_ex__(4)
    except Exception:
        return True
    return False


@functools.cache
def _interpreter_types() -> set[type]:
    views: set[type] = {type({}.keys()), type({}.values()), type({}.items())}
    return {kind for kind in vars(types).values() if isinstance(kind, type)} | views | {property}


def _is_transient(value: Any) -> bool:
    """Tell whether a value seems to belong only to this process or this moment, as an address or a clock reading does.

    A wrong guess costs only a check by simulation.
    """
    if isinstance(value, float):
        clocks = (time.time(), RECENT), (time.perf_counter(), time.perf_counter() - _STARTED + 60)
        return any(0 <= now - value < span for now, span in clocks) and value != round(value, 4)
    if isinstance(value, int):
        return (2**40 <= value < 2**48 and value % 8 == 0) or value == os.getpid() > 1000  # an address
    if isinstance(value, str | os.PathLike):
        folder, name = os.path.split(os.fsdecode(value))
        return bool(re.search(r" at 0x[0-9a-fA-F]+>", name) or _is_scratch(folder, name))
    if isinstance(value, datetime.datetime):
        return value.year > 2000 and value.microsecond > 0 and _is_transient(value.timestamp() + 1e-6)
    random_states = random.Random, np.random.RandomState, np.random.Generator, np.random.BitGenerator
    return isinstance(value, (uuid.UUID, type(os.environ), *random_states))


def _is_scratch(folder: str, name: str) -> bool:
    """Tell whether a path has a name that `tempfile` has made up, or lies within a folder with such a name."""
    inside = os.path.join(folder, name).removeprefix(tempfile.gettempdir() + os.sep)
    return folder.startswith(tempfile.gettempdir()) and bool(re.match(r"tmp[a-z0-9_]{8}\b", inside))


_STARTED = time.perf_counter()
