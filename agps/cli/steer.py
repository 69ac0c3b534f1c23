"""From another terminal, change a run's number of workers, or have it stop once its simulations have finished."""

import argparse
import time

from agps.cli.messages import Exit, add_run_argument, choose_journal
from agps.console.wording import counted
from agps.errors import ProblemError, StoreError
from agps.options import MAX_WORKERS
from agps.problem.reading import checks
from agps.store import steering
from agps.store.journal import is_held

ANSWER_SECONDS = 30.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_argument(parser)
    order = parser.add_mutually_exclusive_group(required=True)
    order.add_argument("--workers", type=int, metavar="N", help="simulations at once from now on; 0 pauses the run")
    order.add_argument("--stop", action="store_true", help="start no more, and end when those that run have finished")


def main(options: argparse.Namespace) -> int:
    workers = None if options.stop else checks.whole("--workers", options.workers, least=0, most=MAX_WORKERS)
    journal, deadline = choose_journal(options.run), time.monotonic() + ANSWER_SECONDS
    if is_held(journal) is False:
        raise ProblemError(f"no run is going on in {options.run}, so there is none to steer")
    try:
        steering.send(journal, steering.Order(workers, options.stop))
    except OSError as error:
        raise StoreError(f"cannot write to {journal.parent}: {error.strerror}; steer as the run's own user") from None
    while (order := steering.path_of(journal)).exists():
        if time.monotonic() > deadline or is_held(journal) is False:
            order.unlink(missing_ok=True)
            raise ProblemError("the run has not taken the order; it may have ended, or may still be setting up")
        time.sleep(0.05)
    if workers is None:
        print("the run will end when its simulations have finished")
    else:
        print(
            f"the run now has {counted(workers, 'worker')}"
            if workers
            else "the run starts nothing until it has workers"
        )
    return Exit.SUCCESS
