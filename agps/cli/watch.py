"""Show a run live from another terminal, until it ends. It only reads."""

import argparse
import time
from collections.abc import Callable

from rich.console import Console

from agps.cli.messages import Exit, add_run_argument, choose_journal
from agps.console.display import Screen, can_draw, live
from agps.console.plain import PlainLines
from agps.console.view import RunView
from agps.events import Event, RunEnded
from agps.store.stored import Follower

POLL_SECONDS = 0.25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_argument(parser)
    parser.add_argument("--once", action="store_true", help="print the display as it is now, and leave")


def main(options: argparse.Namespace) -> int:
    follower, view, console = Follower(choose_journal(options.run)), RunView(), Console()

    def catch_up(show: Callable[[Event], None]) -> bool:
        """Tell whether there may be more to come."""
        for event in follower.read():
            show(event)
        view.dead = follower.state == "dead"
        return follower.state in ("running", "unknown")

    def follow(show: Callable[[Event], None]) -> None:
        while catch_up(show):
            time.sleep(POLL_SECONDS)

    following = catch_up(view.update) and not options.once
    if following and can_draw(console):
        with live(view, console) as screen:
            follow(screen.show)
    else:
        console.print(Screen(view))
        if following:
            lines = PlainLines(view, console.file)
            # The last frame has the message of the end.
            follow(lambda event: view.update(event) if isinstance(event, RunEnded) else lines.show(event))
            console.print(Screen(view))
    return Exit.SUCCESS if view.end and view.end.success else Exit.UNFINISHED
