import io

import anyio
import pytest
from rich.cells import cell_len
from rich.console import Console

import agps
from agps.console.dashboard import dashboard
from agps.console.view import RunView
from tests.helpers import Events, bowl, scatter, simulate, solve

NASTY = "[bold]温度\x1b]0;title\x07\x1b[2J"


@pytest.fixture(scope="module")
def crowded_run():
    """100 variables and 64 workers, with a name and a failure that would be markup and escape codes."""

    async def cost(x, eps):
        await anyio.sleep(1 + scatter(x))
        if x[0] == 0.4:
            raise agps.EvaluationError(f"[/red] diverged\n{NASTY}")
        return abs(x[1] - 0.75) + abs(x[0] - 0.5)

    events = Events()
    x0 = [agps.Variable(name, 0.5, 0, 1) for name in [NASTY, *map("v{}".format, range(99))]]
    options = {"precision": agps.Precision(1e-2, 2e-4), "tol": 0.5, "method": "coordinate", "max_evaluations": 5000}
    simulate(cost, x0, workers=64, callback=events, **options)
    return events


def frames(events, *size):
    view = RunView()
    for number, event in enumerate(events):
        view.update(event)
        if number < 5 or number % 50 == 0 or event is events[-1]:
            yield [line.plain for line in dashboard(view, 0, *size)]


@pytest.mark.parametrize("ascii_only", [False, True])
@pytest.mark.parametrize(("width", "height"), [(80, 23), (160, 49), (30, 8), (5, 2)])
def test_every_frame_fits(crowded_run, width, height, ascii_only):
    for frame in frames(crowded_run, width, height, ascii_only):
        assert len(frame) <= height
        assert all(cell_len(line) <= width and line.isprintable() for line in frame)
        assert not ascii_only or "".join(frame).isascii()


def test_what_a_frame_shows(crowded_run):
    screen = "\n".join(list(frames(crowded_run, 80, 23, False))[-3])
    shown = [
        "running",
        "best cost",
        "eps 0.000625",
        "mesh",
        "cancelled",
        "budget",
        "/5000",
        "of 64 busy",
        "share",
        "●",
        "┊",
    ]
    assert [text for text in shown if text not in screen] == []
    assert "[bold]温度" in screen
    assert "[/red] diverged [bold]温度\\x1b]0;title\\x07" in screen


def test_a_terminal_gets_the_live_display(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    console = Console(file=io.StringIO(), force_terminal=True, width=80, height=24)
    solve(bowl, [2, 2], tol=0.1, progress=console)
    assert "\x1b[" in console.file.getvalue()
    assert "to final mesh" in console.file.getvalue()


def test_a_log_gets_plain_lines_on_request_only(capsys):
    solve(bowl, [2, 2], tol=0.1)
    assert capsys.readouterr() == ("", "")
    solve(bowl, [2, 2], tol=0.1, progress=True)
    out, err = capsys.readouterr()
    assert (out, "\x1b" in err) == ("", False)
    assert "iteration 1: cost" in err
    assert "converged" in err.splitlines()[-1]
