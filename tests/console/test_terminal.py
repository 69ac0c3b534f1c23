"""What someone at a terminal sees of a run, and what becomes of their keys and signals."""

import asyncio
import os
import pty
import re
import select
import signal
import subprocess
import sys
import termios
import time

import pytest

import agps
from agps.cli.main import main
from agps.plugin import waiting
from tests.helpers import Events, bowl, command, solve, wait_until, write

SLOW = """
    variables = { a = { start = 1, lower = 0, upper = 5 }, b = { start = 1, lower = 0, upper = 5 } }
    [evaluator]
    kind = "subprocess"
    command = ["sh", "-c", "sleep 60; echo {{a}} {{b}}"]
"""


def test_points_that_wait_are_not_shown_as_busy(tmp_path, capsys):
    async def licensed(x):
        with waiting("a licence"):
            await asyncio.sleep(0 if x.tolist() == [3, 3] else 60)
        return bowl(x)

    async def watch():
        async with agps.running(licensed, [3, 3], workers=2, cache=tmp_path) as run:
            frame = ""
            while "2 waiting" not in frame:
                await asyncio.sleep(0.3)
                await asyncio.to_thread(main, ["watch", "--once", str(tmp_path)])
                frame = capsys.readouterr().out
            run.stop()
        return frame

    frame = asyncio.run(asyncio.wait_for(watch(), 30))
    assert ("0 of 2 busy" in frame, frame.count("waiting for a li")) == (True, 2)


def test_the_bar_is_past_the_half_at_the_final_precision(tmp_path, capsys):
    def cost(x, eps):
        if eps == 64:
            main(["watch", "--once", str(tmp_path)])
        return 1 + bowl(x) + x[0] / eps**2

    cost.fingerprint = "watched"
    agps.optimize_sync(cost, [3, 3], precision=agps.Levels([4, 16, 64]), accuracy=0.01, cache=tmp_path)
    assert int(re.findall(r"progress \S+ (\d+)%", capsys.readouterr().out)[-1]) >= 50


def test_no_more_is_said_to_be_left_than_the_costs_so_far_can_suggest():
    solve(lambda x: x[0] + 2 * x[1], [0, 0], max_evaluations=12, callback=(events := Events()))
    solve(lambda x: abs(x[0]) + (x[1] > 1), [3, 3], max_evaluations=40, callback=events)
    assert max(each.left_to_gain or 0 for each in events.of(agps.events.Iteration)) < 1e6


def test_typed_keys_stay_out_of_the_display(tmp_path):
    write(tmp_path, {"problem.toml": SLOW})
    ours, theirs = pty.openpty()
    words, env = [sys.executable, "-m", "agps", "run", "problem.toml"], {**os.environ, "TERM": "xterm"}

    def read(seconds, until):
        shown, deadline = b"", time.monotonic() + seconds
        while time.monotonic() < deadline and until not in shown:
            shown += os.read(ours, 65536) if select.select([ours], [], [], 0.1)[0] else b""
        return shown

    with subprocess.Popen(words, cwd=tmp_path, env=env, stdin=theirs, stdout=theirs, stderr=theirs) as run:
        assert b"variables" in read(30, b"variables")
        os.write(ours, b"zzz\n")
        echoed = b"zzz" in read(1, b"zzz")
        run.terminate()
        read(30, b"stopped on request")
    assert not echoed
    assert termios.tcgetattr(theirs)[3] & termios.ECHO
    os.close(ours)
    os.close(theirs)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
def test_a_full_disk_is_said_in_one_line(tmp_path):
    write(tmp_path, {"problem.toml": SLOW.replace("sleep 60; echo {{a}}", ": {{a}}; echo")})
    with open("/dev/full", "w") as full:
        done = command(tmp_path, "sweep", "problem.toml", "--grid", "a=3", "--quiet", stdout=full)
    assert (done.returncode, done.stderr) == (
        1,
        "agps: error: cannot write the output: No space left on device; make room\n",
    )


@pytest.mark.parametrize("use", ["known", "fit"])
def test_a_signal_is_heard_while_a_table_is_read(tmp_path, use):
    fit = '[evaluator.outputs]\ny = { column = 1 }\n[[fit]]\noutput = "y"\ndata = "table.csv"\n'
    write(tmp_path, {"problem.toml": SLOW + (fit if use == "fit" else "")})
    os.mkfifo(tmp_path / "table.csv")  # it is never done being read
    words = [sys.executable, "-m", "agps", "run", "problem.toml", *["--known", "table.csv"] * (use == "known")]
    pipes = []

    def is_being_read():
        try:
            pipes.append(os.open(tmp_path / "table.csv", os.O_WRONLY | os.O_NONBLOCK))
        except OSError:
            return False
        return True

    with subprocess.Popen(words, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
        try:
            wait_until(is_being_read, 60)
            run.terminate()
            assert run.wait(30) == 128 + signal.SIGTERM
        finally:
            run.kill()
            os.close(pipes[0])
