"""This module holds what the commands share: exit codes, warnings that are said once, and the choice of a run."""

import argparse
import asyncio
import contextlib
import io
import math
import sys
import time
import warnings
from collections.abc import Iterator
from enum import IntEnum
from pathlib import Path
from typing import Any, TextIO

from agps.console.page import goal_text
from agps.console.view import RunView
from agps.console.wording import printable
from agps.errors import AgpsWarning, ProblemError
from agps.events import Iteration, RunEnded, RunStarted
from agps.store.journal import last_record
from agps.store.stored import find_journals

MOST_LISTED = 20  # runs


class Exit(IntEnum):
    """These are the exit codes of the commands. Stopping by a signal gives 128 plus its number."""

    SUCCESS = 0
    UNFINISHED = 1
    BAD_INPUT = 2
    SIMULATOR_FAILED = 3
    STORE_FAILED = 4


def complain(kind: str, message: object) -> None:
    print(f"agps: {kind}: {printable(str(message))}", file=sys.stderr)


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    """Print each warning once. Python's own filter repeats a text from another line, or after the filters change."""
    said: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            complain("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("default", AgpsWarning)
        warnings.showwarning = show
        yield


@contextlib.contextmanager
def no_warning_of_the_result(view: RunView) -> Iterator[None]:
    """Leave out a warning that the result's message repeats.

    A run delivers those warnings and its end in one turn of its loop, so each warning waits for the next turn.
    """
    show = warnings.showwarning

    def unless_repeated(message: Warning | str, *details: Any) -> None:
        if not (view.end and str(message) in view.end.message):
            show(message, *details)

    def soon(message: Warning | str, *details: Any) -> None:
        try:
            asyncio.get_running_loop().call_soon(unless_repeated, message, *details)
        except RuntimeError:  # it comes from another thread
            show(message, *details)

    warnings.showwarning = soon  # type: ignore[assignment]
    try:
        yield
    finally:
        warnings.showwarning = show


def add_run_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="DIR", help="a cache directory, or one journal in its runs folder")


def choose_journal(path: Path) -> Path:
    journal, *others = find_journals(path.expanduser())
    if others:
        first, *listed = (f"\n  {each}  {_described(each)}" for each in (journal, *others[:MOST_LISTED]))
        listed += [f"\n  and {len(others) - MOST_LISTED} earlier ones"] * (len(others) > MOST_LISTED)
        text = f"agps: reading the latest run:{first}\nName another to read it:{''.join(listed)}"
        print(printable(text), file=sys.stderr)
    return journal


def _described(journal: Path) -> str:
    """Return a run's date, goal, best value and status as one line."""
    start, last = last_record(journal, "run_started"), last_record(journal, "run_ended", "iteration")
    if not isinstance(start, RunStarted):
        return ""
    text = f"{time.strftime('%Y-%m-%d %H:%M', time.localtime(start.date))}  {goal_text(start)}"
    if isinstance(last, RunEnded | Iteration) and not (start.points or start.objectives or math.isnan(last.cost)):
        text += f" = {last.cost:.6g}" + " (infeasible)" * bool(last.violation)
    if isinstance(last, RunEnded) and last.pass_rate:
        text += f", of which {last.pass_rate[0]:.0%} pass"
    return text + f", {last.status if isinstance(last, RunEnded) else 'unfinished'}"


def check_target(path: Path) -> None:
    resolved = path.resolve()
    if resolved.parent.name in ("runs", "index") and any(resolved.parent.with_name("runs").glob("*.jsonl")):
        raise ProblemError(f"{path} is among a cache's own files; write somewhere else")


def table_output() -> TextIO:
    """Return standard output, which writes a table to a file or a pipe as UTF-8, whatever the system's code page."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors=sys.stdout.errors, newline="")
    return sys.stdout
