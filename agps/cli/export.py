"""Write a run's evaluations as CSV or JSON lines."""

import argparse
from dataclasses import replace
from pathlib import Path

from agps.cli.messages import Exit, add_run_argument, check_target, choose_journal, table_output
from agps.errors import ProblemError
from agps.store.export import write_csv, write_json_lines
from agps.store.stored import StoredRun, load

WRITERS = {"csv": write_csv, "jsonl": write_json_lines}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_argument(parser)
    parser.add_argument("--output", "-o", type=Path, metavar="FILE", help="default: standard output")
    parser.add_argument("--format", choices=WRITERS, help="default: jsonl for a FILE that ends so, else csv")
    parser.add_argument("--no-arrays", action="store_true", help="leave out the outputs that are arrays")
    parser.add_argument("--points", action="store_true", help="with cases: a row for each point, not each simulation")
    parser.add_argument("--front", action="store_true", help="only the front of a run with several objectives")


def main(options: argparse.Namespace) -> int:
    run, path = load(choose_journal(options.run)), options.output
    run = replace(run, history=run.points) if options.points or options.front else run
    run = _front_of(run) if options.front else run
    write = WRITERS[options.format or ("jsonl" if path and path.suffix.lower() == ".jsonl" else "csv")]
    if path is None:
        write(run, table_output(), not options.no_arrays)
        return Exit.SUCCESS
    check_target(path)
    if path.exists() and path.samefile(run.journal):
        raise ProblemError(f"{path} is the journal itself; write somewhere else")
    try:
        with path.open("w", encoding="utf-8", newline="") as file:
            write(run, file, not options.no_arrays)
    except OSError as error:
        raise ProblemError(f"cannot write {path}: {error.strerror}") from error
    return Exit.SUCCESS


def _front_of(run: StoredRun) -> StoredRun:
    """Return the run with the evaluations of its latest front as its whole history."""
    if not run.start.objectives:
        raise ProblemError("this run has one objective, and so no front; leave out --front")
    leader = next((each for each in (run.end, *run.iterations[-1:]) if each and each.front), None)
    if leader is None:
        raise ProblemError("this run has no feasible point yet, and so no front; leave out --front to get all points")
    known = {each.x: each for each in run.history if each.cost is not None and each.eps == leader.eps}
    return replace(run, history=[known[mark.x] for mark in leader.front if mark.x in known])
