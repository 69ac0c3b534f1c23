"""This module chooses between the live dashboard, plain lines and silence."""

import contextlib
import importlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from rich.console import Console, ConsoleOptions, RenderResult
from rich.file_proxy import FileProxy
from rich.jupyter import JupyterMixin
from rich.live import Live

from agps.console.dashboard import dashboard
from agps.console.plain import PlainLines
from agps.console.printing import printed_above
from agps.console.view import RunView
from agps.errors import ProblemError
from agps.events import Event
from agps.problem.reading import checks

Show = Callable[[Event], None]
NOTEBOOK_SECONDS = 0.5


class Progress(NamedTuple):
    """A Progress is the `progress` argument of a caller that reads the view too, whether or not it is shown."""

    shown: bool | Console | None
    view: RunView


@contextlib.contextmanager
def displayed(given: bool | Console | Progress | None) -> Iterator[Show]:
    progress, view = given if isinstance(given, Progress) else (given, RunView(in_process=True))
    if not isinstance(progress, bool | Console | None):
        raise ProblemError(f"progress is {checks.shown(progress)}; give True, False, None or a rich Console")
    console = progress if isinstance(progress, Console) else Console(stderr=True, force_jupyter=_is_in_a_notebook())
    # Two live displays on separate consoles would draw over each other.
    taken = console is not progress and isinstance(sys.stderr, FileProxy)
    if progress is not False and can_draw(console) and not taken:
        with live(view, console) as screen:
            yield screen.show
    elif progress is False or (progress is None and not taken):
        yield view.update if isinstance(given, Progress) else lambda event: None
    else:
        yield PlainLines(view, console.file if console is progress else None).show


def _is_in_a_notebook() -> bool | None:
    """Return True in a notebook, and else None. rich misses a notebook when a task runs on between its cells."""
    shell = sys.modules["IPython"].get_ipython() if "ipykernel" in sys.modules else None
    return type(shell).__name__ == "ZMQInteractiveShell" or None


def can_draw(console: Console) -> bool:
    return console.is_jupyter or (console.is_terminal and not console.is_dumb_terminal)


class Screen(JupyterMixin):
    """A Screen guards a view with a lock, so that rich's refresh thread may draw it while events arrive."""

    def __init__(self, view: RunView) -> None:
        self.view = view
        self.lock = threading.Lock()

    def show(self, event: Event) -> None:
        with self.lock:
            self.view.update(event)

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        height = 30 if console.is_jupyter else console.height - 1
        with self.lock:
            return dashboard(self.view, time.time(), options.max_width, height, options.ascii_only)


@contextlib.contextmanager
def live(view: RunView, console: Console) -> Iterator[Screen]:
    screen = Screen(view)
    with _in_notebook(screen) if console.is_jupyter else _in_terminal(screen, console):
        yield screen


@contextlib.contextmanager
def _in_notebook(screen: Screen) -> Iterator[None]:
    """Refresh the screen in a notebook from a thread, since rich's Live would need ipywidgets."""
    output, done = importlib.import_module("IPython.display").display(screen, display_id=True), threading.Event()

    def refresh() -> None:
        while not done.wait(NOTEBOOK_SECONDS):
            output.update(screen)

    refresher = threading.Thread(target=refresh, name="agps display", daemon=True)
    refresher.start()
    try:
        yield
    finally:
        done.set()
        refresher.join()
        output.update(screen)


@contextlib.contextmanager
def _in_terminal(screen: Screen, console: Console) -> Iterator[None]:
    display = Live(screen, console=console, refresh_per_second=4, redirect_stdout=False, redirect_stderr=False)
    with _without_echo(console), display, printed_above(console, "stdout"), printed_above(console, "stderr"):
        yield


@contextlib.contextmanager
def _without_echo(console: Console) -> Iterator[None]:
    """Turn off the echo of typed keys, which would shift the display. A background job leaves the terminal alone."""
    with contextlib.ExitStack() as restoring:
        with contextlib.suppress(ImportError, OSError, ValueError, AttributeError):
            import termios

            if os.isatty(terminal := console.file.fileno()) and not _is_in_the_background(terminal):
                quiet, before = termios.tcgetattr(terminal), termios.tcgetattr(terminal)
                quiet[3] &= ~termios.ECHO
                termios.tcsetattr(terminal, termios.TCSANOW, quiet)
                restoring.enter_context(contextlib.suppress(termios.error))
                restoring.callback(termios.tcsetattr, terminal, termios.TCSANOW, before)
        yield


def _is_in_the_background(terminal: int) -> bool:
    try:
        return os.tcgetpgrp(terminal) != os.getpgrp()
    except OSError:  # it is not this process's own terminal, so there are no jobs on it
        return False
