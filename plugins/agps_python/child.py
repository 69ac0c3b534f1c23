"""The worker process. It is run by its path, and imports little, so that it starts quickly."""

import importlib
import os
import pickle
import sys
import traceback
from collections.abc import Callable
from functools import reduce
from typing import Any


def load(function: bytes | str) -> Callable[..., Any]:
    if isinstance(function, bytes):
        loaded: Callable[..., Any] = pickle.loads(function)
        return loaded
    module, _, name = function.rpartition(":")
    loaded = reduce(getattr, name.split("."), importlib.import_module(module))  # type: ignore[assignment]
    if not callable(loaded):
        raise TypeError(f"{name} is no function")
    return loaded


def call(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    value = function(*arguments)
    if hasattr(value, "__await__"):
        import asyncio

        value = asyncio.run(value)
    return value


def inspect_function(function: Callable[..., Any], request: Any) -> dict[str, str]:
    from agps.plugin import check_signature, fingerprint_of

    if request is not None:
        check_signature(function, request)
    return fingerprint_of(function)


def explain(error: BaseException) -> str:
    """The cause first, then the traceback without the frames of this file and of importing."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename != __file__ and "importlib" not in frame.filename
    ]
    if type(error).__module__ == "agps.errors":
        return str(error)
    return (f"{type(error).__name__}: {error}\n" + "".join(traceback.format_list(frames[-8:]))).rstrip()


def main() -> None:
    # The pipes move aside, so that nothing the function reads or prints, even natively, can touch them.
    orders, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.path[:], packed = pickle.load(orders)
    function = None
    while orders.peek(1):
        order = pickle.load(orders)
        try:
            if order[0] == "load":
                function, value = load(packed), None
            else:
                assert function is not None
                value = (call if order[0] == "call" else inspect_function)(function, order[1])
            reply = pickle.dumps(("ok", value))
        except BaseException as error:
            reply = pickle.dumps((type(error).__name__, explain(error)))
        replies.write(len(reply).to_bytes(8) + reply)
        replies.flush()


if __name__ == "__main__":
    main()
