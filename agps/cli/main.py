"""This module parses the command line, and turns errors into messages and exit codes."""

import argparse
import errno
import io
import os
import signal
import sys
from collections.abc import Sequence
from importlib.metadata import version

from agps import disk
from agps.cli import ask, check, export, init, messages, plugins, report, run, serve, steer, sweep, tell, watch
from agps.cli.messages import Exit
from agps.cli.signals import Interrupted
from agps.errors import AgpsError, ProblemError, StoreError

COMMANDS = {
    "init": init,
    "run": run,
    "sweep": sweep,
    "check": check,
    "ask": ask,
    "tell": tell,
    "watch": watch,
    "steer": steer,
    "report": report,
    "export": export,
    "serve": serve,
    "plugins": plugins,
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="agps", description="Optimize a simulation at adaptive precision.")
    parser.add_argument("--version", action="version", version=f"agps {version('agps')}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=module.__doc__, description=module.__doc__))
    options = parser.parse_args(arguments)

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a name must not cost the result on an ASCII terminal
    with messages.each_warning_once():
        try:
            code: int = COMMANDS[options.command].main(options)
            sys.stdout.flush()
        except AgpsError as error:
            messages.complain("error", error)
            return _exit_code(error)
        except KeyboardInterrupt as interrupt:
            return interrupt.exit_code if isinstance(interrupt, Interrupted) else 128 + signal.SIGINT
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT) and not disk.is_closed_pipe(error):
                raise
            if not disk.is_closed_pipe(error):  # as in `agps export DIR | head`, which is no fault
                messages.complain(
                    "error", f"cannot write {error.filename or 'the output'}: {error.strerror}; make room"
                )
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return Exit.UNFINISHED
    return code


def _exit_code(error: AgpsError) -> Exit:
    if isinstance(error, ProblemError):
        return Exit.BAD_INPUT
    return Exit.STORE_FAILED if isinstance(error, StoreError) else Exit.SIMULATOR_FAILED
