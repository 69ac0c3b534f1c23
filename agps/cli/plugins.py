"""List the evaluator plugins that a problem file can name."""

import argparse
import inspect
from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from agps.cli.messages import Exit
from agps.console.wording import one_line
from agps.errors import ProblemError
from agps.problem.reading import checks

GROUP = "agps.evaluators"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def main(options: argparse.Namespace) -> int:
    for entry in sorted(entry_points(group=GROUP), key=lambda entry: entry.name):
        try:
            summary = (inspect.getdoc(_load(entry)) or "").partition("\n")[0]
        except ProblemError as error:
            summary = f"unusable: {error}"
        print(f"{one_line(entry.name):<12} {entry.dist.name if entry.dist else '':<12} {one_line(summary)}")
    return Exit.SUCCESS


def find_plugin(kind: object) -> Callable[..., Any]:
    """Return the plugin of this kind. No other is imported, so a broken plugin harms only its own users."""
    entries = entry_points(group=GROUP)
    found = {entry.value: entry for entry in entries if entry.name == kind}
    if not found:
        raise ProblemError(f"kind is {checks.shown(kind)}; {checks.suggestion(kind, sorted(entries.names))}")
    if len(found) > 1:
        raise ProblemError(f"kind {kind!r} is claimed by {' and '.join(found)}; uninstall one of them")
    return _load(*found.values())


def drafter_of(model: Path) -> Callable[[Path, str], str] | None:
    """Return the `draft` function of the plugin that is named after the file's suffix, such as `fmu`, or None."""
    kind = model.suffix[1:].lower()
    return getattr(find_plugin(kind), "draft", None) if kind in entry_points(group=GROUP).names else None


def _load(entry: EntryPoint) -> Callable[..., Any]:
    try:
        plugin: Callable[..., Any] = entry.load()
    except (Exception, SystemExit) as error:
        raise ProblemError(f"the plugin {entry.value} fails to load ({type(error).__name__}: {error})") from error
    return plugin
