"""This module sends a function to a worker so that it runs there as the caller has it.

Pickle sends a module's function by name, and the worker imports it afresh. That loses what the caller has set in the
module, and picks up later edits of its file. So the worker's copy is compared with the caller's.
"""

import contextlib
import functools
import importlib
import sys
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

from agps import AgpsWarning, ProblemError
from agps.plugin import contents_of, own_modules

Setting = tuple[str, str]  # a module, and the name of one of its globals


@dataclass
class Parcel:
    function: bytes | str
    settings: dict[Setting, bytes] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)  # of the caller's own modules


def pack(function: Callable[..., Any], snapshot_in_worker: Callable[[Parcel, list[Setting]], Any]) -> Parcel:
    """Pack a function in the first way that keeps it the same: by name, with the caller's globals, or by value."""
    files = {name: file for name, file in own_modules().items() if name not in ("__main__", "__mp_main__")}
    try:
        by_name = Parcel(pickled := _pickled(function), files=files)
    except Exception as error:
        raise ProblemError(
            f"function cannot be sent to a worker process ({error}); create such objects inside it, "
            'or put it in a module and give "module:function"'
        ) from error
    settings = sorted(each for each in contents_of(function).settings if each[0] in files)
    if not settings and not any(name.encode() in pickled for name in files):
        return by_name
    expected = snapshot(function, settings)

    def differences(parcel: Parcel) -> list[str]:
        return sorted({path for path, _ in expected.items() ^ snapshot_in_worker(parcel, settings).items()})

    if not (lost := differences(by_name)):
        return by_name
    nearest = by_name
    with contextlib.suppress(ProblemError):  # a value may not unpickle
        lost = differences(with_settings := replace(by_name, settings=_picklable(settings)))
        nearest = with_settings
    if not lost:
        return nearest
    with contextlib.suppress(Exception):
        by_value = replace(nearest, function=_pickled(function, by_value=files))
        snapshot_in_worker(by_value, [])
        return by_value
    warnings.warn(
        f"the worker processes import the function afresh, and their copy differs from the caller's in "
        f"{', '.join(lost[:3])}, which cannot be sent. If that matters, make the setting in the module itself",
        AgpsWarning,
        stacklevel=1,
    )
    return nearest


def snapshot(function: Callable[..., Any], settings: list[Setting]) -> dict[str, str]:
    """Return digests of a function, and of the globals of the modules that it imports only as it runs."""
    values = [getattr(importlib.import_module(module), name, None) for module, name in settings]
    in_bulk = contents_of(functools.partial(print, *values)).digests
    return contents_of(function).digests | {"the globals of its modules": repr(in_bulk)}


def _picklable(settings: list[Setting]) -> dict[Setting, bytes]:
    packed = {}
    for module, name in settings:
        with contextlib.suppress(Exception):
            if not isinstance(value := getattr(sys.modules[module], name), ModuleType):
                packed[module, name] = _pickled(value)
    return packed


def _pickled(value: object, by_value: Iterable[str] = ()) -> bytes:
    import cloudpickle

    added = {*by_value} - cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for module in {sys.modules[name] for name in added}:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return bytes(cloudpickle.dumps(value))
