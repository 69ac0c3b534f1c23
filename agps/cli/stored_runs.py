"""What the commands that read a stored run share."""

import argparse
import sys
from pathlib import Path

from agps.console.wording import printable
from agps.errors import ProblemError
from agps.store.stored import find_journals


def add_run_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="DIR", help="a cache directory, or one journal in its runs folder")


def choose_journal(path: Path) -> Path:
    journal, *others = find_journals(path.expanduser())
    if others:
        listed = "".join(f"\n  {other}" for other in others[:10])
        print(printable(f"agps: reading the latest run, {journal}. Name another to read it:{listed}"), file=sys.stderr)
    return journal


def check_target(path: Path) -> None:
    resolved = path.resolve()
    if resolved.parent.name in ("runs", "index") and any(resolved.parent.with_name("runs").glob("*.jsonl")):
        raise ProblemError(f"{path} is among a cache's own files; write somewhere else")
