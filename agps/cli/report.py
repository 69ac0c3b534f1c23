"""Summarize a run: why it stopped, its best point, and where the time went."""

import argparse
from pathlib import Path

from agps.cli.messages import Exit, add_run_argument, check_target, choose_journal
from agps.console.influence import summary
from agps.console.page import page
from agps.console.picture import save_picture, save_sweep_picture
from agps.console.report import report
from agps.console.view import RunView
from agps.errors import ProblemError
from agps.store.stored import load


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_argument(parser)
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="also draw the run, its fit or its front, as .png, .svg or .pdf"
    )
    parser.add_argument(
        "--html", type=Path, metavar="FILE", help="also write the report as one HTML file, with pictures"
    )


def main(options: argparse.Namespace) -> int:
    run, view = load(choose_journal(options.run)), RunView()
    for event in run.events:
        view.update(event)
    print(report(view, run.state))
    if run.start.points:
        print("", summary(run.start, run.points), sep="\n")
    if options.plot:
        check_target(options.plot)
        if run.start.points:
            save_sweep_picture(run.start, run.points, options.plot)
        else:
            save_picture(run.start, run.points, view.leader, options.plot, view.fit)
    if options.html:
        check_target(options.html)
        try:
            options.html.write_text(page(view, run.points, run.state, is_a_file=True), "utf-8")
        except OSError as error:
            raise ProblemError(f"cannot write the report {options.html}: {error.strerror}") from error
    return Exit.SUCCESS
