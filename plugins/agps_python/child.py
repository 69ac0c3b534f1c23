"""This is the worker process. It is run by its path, and imports little, so that it starts quickly."""

import importlib
import importlib.util
import os
import pickle
import runpy
import sys
import threading
import traceback
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

Send = Callable[[str, Any], None]
SMALL = 100_000  # numbers in one output

ACCESS_VIOLATION = 0xC0000005 - 2**32  # Windows's exit code for it


class KnownFiles:
    """KnownFiles is an import finder for the modules that the caller has loaded by their paths."""

    def __init__(self, files: Mapping[str, str]) -> None:
        self._files = files

    def find_spec(self, name: str, *_: object) -> Any:
        known = os.path.isfile(self._files.get(name, ""))
        return importlib.util.spec_from_file_location(name, self._files[name]) if known else None


def load(function: bytes | str, settings: Mapping[tuple[str, str], bytes]) -> Callable[..., Any]:
    for (module, name), value in {key: pickle.loads(packed) for key, packed in settings.items()}.items():
        setattr(importlib.import_module(module), name, value)
    if isinstance(function, bytes):
        loaded: Callable[..., Any] = pickle.loads(function)
        return loaded
    module, _, name = function.rpartition(":")
    loaded = reduce(getattr, name.split("."), importlib.import_module(module))  # type: ignore[assignment]
    if not callable(loaded):
        raise TypeError(f"{name} is no function")
    return loaded


def uses(function: Any) -> list[str]:
    """Return the names that a function reads of a request's derived values and case."""
    return list(function.uses()) if takes_names(function) else ["case.*"]


def takes_names(function: Any) -> bool:
    return getattr(function, "takes_names", None) is True


def call(function: Callable[..., Any], point: tuple[tuple[Any, ...], dict[str, Any]]) -> Any:
    """Call the function, and return a value that can be sent. `point` has the arguments and the request's fields."""
    arguments, fields = point
    if takes_names(function):
        from agps import Request
        from agps.plugin import call_arguments

        arguments = call_arguments(Request(**fields), function)
    value = function(*arguments)
    if hasattr(value, "__await__"):
        import asyncio

        value = asyncio.run(value)
    if all(map(is_plain, value.values() if type(value) is dict else [value])):
        return value
    from agps.plugin import read_outputs

    return read_outputs(value)  # tensors and quantities may not survive the trip, and too much is refused before it


def is_plain(value: Any) -> bool:
    """Tell whether a value can be sent as it is, which spares the worker importing agps."""
    if type(value) in (list, tuple):
        return len(value) <= SMALL and all(isinstance(each, int | float) and is_plain(each) for each in value)
    if type(value).__module__ == "numpy" or type(value).__name__ == "Series":  # a fit checks its shape or labels
        return getattr(value, "size", 0) <= SMALL and str(getattr(value, "dtype", "")) != "object"
    return type(value).__module__ == "builtins"


def inspect_function(function: Callable[..., Any], request: Any) -> object:
    from agps.plugin import check_signature, contents_of, fingerprint_of

    if request is not None:
        check_signature(function, request)
    return fingerprint_of(function), contents_of(function), uses(function)


def take_snapshot(function: Callable[..., Any], settings: list[tuple[str, str]]) -> object:
    from agps_python.packing import snapshot

    return snapshot(function, settings)


def forward_logs(levels: Mapping[str, int], send: Send) -> None:
    import logging

    class Forwarder(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            try:
                self.format(record)  # which puts the message and any traceback into words
            except Exception:  # as with any handler, a wrong format must not fail the point
                return self.handleError(record)
            fields = vars(record) | {"msg": record.message, "args": None, "exc_info": None}
            simple = {
                name: each if isinstance(each, int | float | None) else str(each) for name, each in fields.items()
            }
            served, logger = [], logging.getLogger(record.name)
            while logger.parent:  # a module that adds a handler as it is imported has done so on both sides
                served += [logger.name] * any(not isinstance(each, logging.NullHandler) for each in logger.handlers)
                logger = logger.parent
            return send("log", (simple, served))

    logging.root.addHandler(Forwarder())
    for name, level in levels.items():
        logging.getLogger(name).setLevel(level)


def kind_of(error: BaseException) -> str:
    if any("Stop" in kind.__name__ for each in (error, error.__cause__) for kind in type(each).__mro__):
        from agps.plugin import asks_to_stop

        if asks_to_stop(error):
            return "Stop"
    return next((kind.__name__ for kind in type(error).__mro__ if kind.__module__ == "agps.errors"), "failed")


def explain(error: BaseException) -> str:
    """Describe an error: its cause first, then the traceback without the frames of this file and of importing."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename != __file__ and "importlib" not in frame.filename
    ]
    if any(kind.__module__ == "agps.errors" for kind in type(error).__mro__):
        return str(error)
    if "__main__" in str(error) and any(each in f"{type(error).__name__} {error}" for each in ("ickle", "Can't get")):
        return (
            f"{type(error).__name__}: {error}. A worker has only a copy of what your script defines, which pickle "
            "cannot find by name; move those functions into a module, and any classes, and import them"
        )
    return (f"{type(error).__name__}: {error}\n" + "".join(traceback.format_list(frames[-8:]))).rstrip()


ORDERS: dict[str, Callable[..., Any]] = {"call": call, "inspect": inspect_function, "snapshot": take_snapshot}


def _is_a_crash(error: BaseException | None) -> bool:
    """Tell whether ctypes reports a native crash on Windows. The memory may be spoilt, so no point may follow."""
    return sys.platform == "win32" and isinstance(error, OSError) and "exception: access violation" in str(error)


def main() -> None:
    # The pipes move aside, so that nothing the function reads or prints, even natively, can touch them.
    orders, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(encoding="utf-8", errors="backslashreplace", newline="")  # type: ignore[union-attr]
    sys.path[:], parcel, levels, footprint_file = pickle.load(orders)
    sys.meta_path.append(KnownFiles(parcel["files"]))
    footprint, told, sending = runpy.run_path(footprint_file)["Footprint"](), 0, threading.Lock()

    worker = os.getpid()

    def send(kind: str, value: Any) -> None:
        reply = pickle.dumps((kind, value))
        if os.getpid() != worker:  # a fork that logs must not write into the middle of a reply
            return
        with sending:
            replies.write(len(reply).to_bytes(8) + reply)
            replies.flush()

    if levels:
        forward_logs(levels, send)
    function: Any = None
    while orders.peek(1):
        order, argument = pickle.load(orders)
        try:
            with footprint.traced():
                if order == "load":
                    function, value = load(parcel["function"], parcel["settings"]), None
                else:
                    value = ORDERS[order](function, argument)
            if told < (told := len(footprint.read) + len(footprint.written)):
                send("files", (footprint.read, footprint.written))
            send("ok", value)
        except BaseException as error:
            if any(_is_a_crash(each) for each in (error, error.__cause__, error.__context__)):
                print(explain(error), file=sys.stderr, flush=True)
                os._exit(ACCESS_VIOLATION)
            send(kind_of(error), explain(error))


if __name__ == "__main__":
    main()
