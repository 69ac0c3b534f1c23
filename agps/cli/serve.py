"""Offer a problem file's evaluator over HTTP."""

import argparse
import contextlib
import importlib.util
import sys
from pathlib import Path

import anyio

from agps.cli import problem_file
from agps.cli.signals import Interrupted, interruptible
from agps.console.wording import one_line
from agps.errors import ProblemError
from agps.options import MAX_WORKERS
from agps.problem.reading import checks
from agps.server import access
from agps.server.simulation import Simulation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, help="a TOML problem file")
    parser.add_argument("--host", default="127.0.0.1", help="any but loopback needs a token (default: %(default)s)")
    parser.add_argument("--port", type=int, default=8421, help="0 takes a free one (default: %(default)s)")
    parser.add_argument("--workers", type=int, metavar="N", help="simulations at once (default: the file's workers)")
    parser.add_argument("--queue", type=int, default=256, metavar="N", help="requests that may wait (default: 256)")
    token = "the environment variable that holds the token (default: AGPS_TOKEN)"
    parser.add_argument("--token-env", metavar="NAME", help=token)
    parser.add_argument("--quiet", action="store_true", help="log no requests")


def main(options: argparse.Namespace) -> int:
    for package in ("starlette", "uvicorn"):
        if importlib.util.find_spec(package) is None:
            raise ProblemError(f'`agps serve` needs {package}; in the agps checkout, run: pip install ".[serve]"')
    from agps.server.hosting import Host

    port = checks.whole("--port", options.port, least=0, most=65535)
    queue = checks.whole("--queue", options.queue, least=0)
    if options.workers is not None:
        checks.whole("--workers", options.workers, least=1, most=MAX_WORKERS)
    variable = options.token_env or "AGPS_TOKEN"
    token = access.read_token(variable)
    if options.token_env and token is None:
        raise ProblemError("--token-env names an environment variable that is not set; export it")

    def log(line: str) -> None:
        if not options.quiet:
            with contextlib.suppress(OSError):  # a closed log must not fail a point
                print(one_line(line)[:500], file=sys.stderr)

    try:
        with (
            interruptible(),
            access.listen(options.host, port, token, variable) as listener,
            problem_file.opened(options.problem, has_goal=False) as problem,
        ):
            address, port = listener.getsockname()[:2]
            url = f"http://[{address}]:{port}" if ":" in address else f"http://{address}:{port}"
            workers = options.workers or problem.plan.options.workers
            host = Host(Simulation(problem.evaluator, problem.plan, workers, queue, problem.path.parent), token, log)
            line = f"serving {one_line(str(options.problem))} (workers: {workers}{', token' * bool(token)}) at {url}"
            anyio.run(host.host, listener, lambda: print(line, flush=True))
    except Interrupted as interrupt:
        return interrupt.exit_code
    return 128 + host.stopped_by
