"""Real servers on loopback, for the tests of both ends."""

import contextlib
import json
import os
import subprocess
import sys

import agps.testing.simulator

PROBLEM = """
[variables]
a = { start = 0, lower = -1000, upper = 1000 }
b = { start = -2, lower = -10, upper = 10 }
[precision]
initial = 1
final = 1e-9
[evaluator]
kind = "subprocess"
"""


def write_problem(folder, *command):
    """By default the contract's simulator, with its heartbeat in `folder`."""
    command = command or [agps.testing.simulator.__file__, "{{a}}", "{{b}}", "{{eps}}", folder]
    path = folder / "server.toml"
    path.write_text(f"{PROBLEM}command = {json.dumps([sys.executable, '-IS', *map(str, command)])}")
    return path


@contextlib.contextmanager
def started(*arguments, **environment):
    """A Python process whose first line ends in its URL."""
    inherited = {name: value for name, value in os.environ.items() if name != "AGPS_TOKEN"}
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=inherited | environment) as process:
        try:
            line = process.stdout.readline()
            assert line, "the server did not start"
            process.url = line.split()[-1]
            yield process
        finally:
            process.terminate()


def serving(problem, *options, **environment):
    return started("-m", "agps", "serve", problem, "--port", "0", "--quiet", *options, **environment)
