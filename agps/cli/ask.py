"""Write the next points of a study by hand as CSV. Add their outputs as columns, and give that to `agps tell`."""

import argparse
import csv
import sys
from pathlib import Path

from agps.cli import by_hand
from agps.cli.exit_codes import Exit
from agps.cli.run import absolute
from agps.console.wording import one_line
from agps.options import MAX_WORKERS
from agps.problem.reading import checks
from agps.store.export import text_cell


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, help="a TOML problem file, which needs no [evaluator]")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("-n", type=int, metavar="N", help="at most so many new points (default: the file's workers)")
    which.add_argument("--pending", action="store_true", help="no new points, but those that are still to be told")
    parser.add_argument("--cache", metavar="DIR", type=absolute, help="default: NAME.agps beside NAME.toml")


def main(options: argparse.Namespace) -> int:
    count = None if options.n is None else checks.whole("-n", options.n, least=1, most=MAX_WORKERS)
    with by_hand.opened(options.problem, options.cache) as (study, plan):
        requests = study.pending if options.pending else study.ask(count or plan.options.workers)
        outputs, state = plan.needed_outputs, by_hand.state_of(study, plan)
        header = by_hand.row_of(plan.request(plan.simulations_of(plan.start)[0]), outputs)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(text_cell, header))
    for row in (by_hand.row_of(request, outputs) for request in requests):
        writer.writerow(text_cell(cell) if isinstance(cell, str) else cell for cell in map(row.get, header))
    if requests:
        state += "\n" + one_line(f"add a column for {', '.join(sorted(outputs))}, and give the table to `agps tell`")
    elif not study.done and not options.pending:
        state += "\nthe search needs answers first, and `agps ask --pending` lists those points again"
    print(state.strip(), file=sys.stderr)
    return Exit.SUCCESS
