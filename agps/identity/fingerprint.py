"""A fingerprint identifies a Python simulation by its code, and by the values that the code reads.

A missed change serves stale results, and a spurious one only costs simulations, so a possible change counts as one.
The exception is what the code itself writes, such as a call counter or a log: that is state, not input.
"""

import dis
import functools
import hashlib
import inspect
import os
import re
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator, Mapping
from enum import Enum
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

MAX_DEPTH = 24
LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
# Locks, sockets, loggers and the like never describe a simulation, and are never the same twice.
PLUMBING = frozenset(
    [
        "_asyncio",
        "_io",
        "_queue",
        "_thread",
        "agps",
        "anyio",
        "asyncio",
        "concurrent",
        "httpx",
        "httpx2",
        "itertools",
        "logging",
        "multiprocessing",
        "queue",
        "rich",
        "socket",
        "subprocess",
        "threading",
        "trio",
    ]
)
MUTATORS = frozenset({"add", "append", "appendleft", "extend", "insert", "put", "update", "write"})
READS = frozenset({"LOAD_DEREF", "LOAD_GLOBAL", "LOAD_NAME"})


def fingerprint_of(simulation: Any) -> dict[str, str]:
    """Return digests of the named parts of a function or evaluator: its own `fingerprint`, else its code and data."""
    declared = getattr(simulation, "fingerprint", None)
    if hasattr(declared, "evaluate"):  # a wrapper that gives the same results as the evaluator inside it
        return fingerprint_of(declared)
    if isinstance(declared, Mapping):
        return {str(name): Digester().digest(part) for name, part in declared.items()}
    if declared is not None:
        return {"fingerprint": Digester().digest(declared() if callable(declared) else declared)}
    digester = Digester()
    return {name: digester.digest(part) for name, part in digester.parts(simulation)}


class Digester:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[object, str]] = {}  # holds each object, so that its id is not used again
        self._depth = 0
        self._roots: set[str] = set()

    def digest(self, value: Any) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | bytes | int | float | complex | range | Enum | os.PathLike):
            return _hash(repr(value).encode(errors="backslashreplace"))
        if id(value) not in self._seen and self._depth < MAX_DEPTH:
            self._seen[id(value)] = value, "cycle"
            self._depth += 1
            self._seen[id(value)] = value, _hash(repr(self._describe(value)).encode())
            self._depth -= 1
        return self._seen.get(id(value), (value, "deep"))[1]

    def _describe(self, value: Any) -> object:
        if isinstance(value, np.ndarray):
            return value.shape, self.digest(value.tolist()) if value.dtype.hasobject else _hash(value.tobytes())
        if isinstance(value, list | tuple | deque):
            return [self.digest(item) for item in list(value)]
        if isinstance(value, set | frozenset):
            return sorted(self.digest(item) for item in value)
        if isinstance(value, dict):
            return [(self.digest(key), self.digest(item)) for key, item in list(value.items())]
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, value.co_freevars, self.digest(value.co_consts)
        return [(name, self.digest(part)) for name, part in self.parts(value)]

    def parts(self, value: Any) -> Iterator[tuple[str, object]]:
        if isinstance(value, functools.partial):
            yield from self.parts(value.func)
            yield "the partial's arguments", (value.args, value.keywords)
        elif isinstance(value, MethodType):
            yield from self.parts(value.__func__)
            yield from self._object_parts(value.__self__, value.__func__)
        elif isinstance(value, FunctionType):
            yield from self._function_parts(value)
        elif isinstance(value, ModuleType):
            yield "module", value.__name__
        elif isinstance(value, type):
            yield "class", value.__qualname__
            for base in value.__mro__:
                if self._is_users(base.__module__):
                    yield from ((f"{base.__name__}.{name}", member) for name, member in _members(base))
        elif hasattr(value, "__wrapped__"):  # functools.cache, staticmethod, a compiled function
            yield from self.parts(value.__wrapped__)
        else:
            entry = getattr(type(value), "evaluate", None) or type(value).__call__
            yield from self._object_parts(value, entry)

    def _function_parts(self, function: FunctionType) -> Iterator[tuple[str, object]]:
        code = function.__code__
        if not self._depth:  # the cost itself is followed even if it is installed
            self._roots.add(str(function.__module__).partition(".")[0])
        followed = self._is_users(function.__module__)
        yield "the function's code", code if followed else (function.__module__, function.__qualname__)
        yield "the function's defaults", (function.__defaults__, function.__kwdefaults__)
        scope = dict(function.__globals__) if followed else {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                scope[name] = cell.cell_contents
            except ValueError:  # not assigned yet
                scope.pop(name, None)
        for name in sorted(_inputs(code) & scope.keys()):
            yield f"the value of {name!r}", scope[name]
            if isinstance(module := scope[name], ModuleType) and self._is_users(module.__name__):
                used = {attribute for inner in nested(code) for attribute in inner.co_names} & vars(module).keys()
                yield from ((f"the value of '{name}.{key}'", vars(module)[key]) for key in sorted(used))

    def _object_parts(self, value: Any, entry: object) -> Iterator[tuple[str, object]]:
        kind = type(value)
        if not self._depth:
            self._roots.add(kind.__module__.partition(".")[0])
        yield f"the class {kind.__name__}", kind
        if kind.__module__.partition(".")[0] in PLUMBING:
            return
        attributes = _attributes(value)
        state = _written_attributes(entry.__code__) if isinstance(entry, FunctionType) else set()
        yield from ((f"the attribute {name!r}", attributes[name]) for name in sorted(attributes.keys() - state))
        if not self._is_users(kind.__module__):  # native objects keep their data out of sight
            yield "its value", _native_state(value)

    def _is_users(self, module_name: str | None) -> bool:
        package = str(module_name).partition(".")[0]
        if package in PLUMBING or package in sys.stdlib_module_names:
            return False
        file = getattr(sys.modules.get(str(module_name)), "__file__", None) or ""
        return package in self._roots or package == "__main__" or not file.startswith(LIBRARY_FOLDERS)


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


def _members(kind: type) -> Iterator[tuple[str, object]]:
    for name, member in vars(kind).items():
        if isinstance(member, property | functools.cached_property):
            yield name, member.fget if isinstance(member, property) else member.func
        elif isinstance(member, FunctionType) or not name.startswith(("__", "_abc_")):
            yield name, None if inspect.isdatadescriptor(member) else member


def _attributes(value: Any) -> dict[str, Any]:
    kinds = type(value).__mro__
    slots = [name for kind in kinds for name, member in vars(kind).items() if inspect.ismemberdescriptor(member)]
    return {name: getattr(value, name, None) for name in slots if "__" not in name} | dict(
        getattr(value, "__dict__", {})
    )


def _native_state(value: Any) -> object:
    try:
        return value.__reduce_ex__(4)[1:3] if not inspect.isroutine(value) else value.__qualname__
    except Exception:
        return re.sub(r"0x[0-9a-fA-F]+", "", repr(value))


def nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def _accesses(code: CodeType) -> tuple[list[dis.Instruction], set[object]]:
    """Return the instructions, and where each expression begins that is written to, as in `a.append` or `n[0] += 1`."""
    instructions = [instruction for inner in nested(code) for instruction in dis.get_instructions(inner)]
    written = {
        _place(instruction)
        for instruction in instructions
        if instruction.opname in ("STORE_ATTR", "STORE_SUBSCR")
        or (instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and instruction.argval in MUTATORS)
    }
    return instructions, written - {None}


def _place(instruction: dis.Instruction) -> object:
    where = instruction.positions
    return None if where is None or where.col_offset is None else (where.lineno, where.col_offset)


def _inputs(code: CodeType) -> set[str]:
    """Return the outside names that the code reads, other than those that it rebinds or only writes to."""
    instructions, written = _accesses(code)
    read = {each.argval for each in instructions if each.opname in READS and _place(each) not in written}
    return read - {each.argval for each in instructions if each.opname in ("STORE_DEREF", "STORE_GLOBAL")}


def _written_attributes(code: CodeType) -> set[str]:
    """Return the attributes that a method rebinds or only writes to."""
    instructions, written = _accesses(code)
    loads = [(each.argval, _place(each) in written) for each in instructions if each.opname == "LOAD_ATTR"]
    write_only = {name for name, writes in loads if writes} - {name for name, writes in loads if not writes}
    return write_only | {each.argval for each in instructions if each.opname == "STORE_ATTR"}
