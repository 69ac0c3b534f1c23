"""This module puts what a cost function prints above the live display, and leaves that text as it is."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import IO, Any

from rich.ansi import AnsiDecoder
from rich.console import Console
from rich.file_proxy import FileProxy
from rich.text import Text


class TextProxy(FileProxy):
    """A TextProxy is a stream whose lines are printed above the live display.

    rich's own proxy takes a flushed, unfinished line for markup. This one is a FileProxy so that rich does not wrap it.
    """

    def __init__(self, console: Console, file: IO[str]) -> None:
        super().__init__(console, file)
        self._console: Console | None = console
        self._decoder = AnsiDecoder()
        self._unfinished: dict[int, list[str]] = {}  # by thread, since print writes a line in several parts

    @property
    def encoding(self) -> Any:  # type: ignore[override]
        return self.__getattr__("encoding")

    def writable(self) -> bool:
        return True

    def write(self, text: str) -> int:
        if self._console is None or not isinstance(text, str):
            return self.rich_proxied_file.write(text)
        lines, ended, rest = text.rpartition("\n")
        if ended:
            self._print("".join([*self._unfinished.pop(threading.get_ident(), []), lines]))
        if rest:
            self._unfinished.setdefault(threading.get_ident(), []).append(rest)
        return len(text)

    def flush(self) -> None:
        if self._console is None:
            with contextlib.suppress(ValueError):  # collecting this object flushes it, perhaps after the file's end
                self.rich_proxied_file.flush()
        elif parts := self._unfinished.pop(threading.get_ident(), None):
            self._print("".join(parts))

    def retire(self) -> None:
        """Print any unfinished lines, and pass later writes, such as a logging handler's, to the real stream."""
        while self._unfinished:
            self._print("".join(self._unfinished.popitem()[1]))
        self._console = None

    def _print(self, text: str) -> None:
        if console := self._console:
            lines = (self._decoder.decode_line(line.rstrip("\r")) for line in text.split("\n"))
            console.print(Text("\n").join(lines), soft_wrap=True)


@contextlib.contextmanager
def printed_above(console: Console, name: str) -> Iterator[None]:
    """Redirect `sys.stdout` or `sys.stderr`, unless it is bound for a pipe or a file."""
    stream = getattr(sys, name)
    if isinstance(stream, TextProxy) or not getattr(stream, "isatty", bool)():
        yield
        return
    proxy = TextProxy(console, getattr(stream, "rich_proxied_file", stream))
    setattr(sys, name, proxy)
    try:
        yield
    finally:
        proxy.retire()
        if getattr(sys, name) is proxy:
            setattr(sys, name, stream)
