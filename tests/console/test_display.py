import io
import logging
import re

import anyio
import pytest
from rich.cells import cell_len
from rich.console import Console
from rich.logging import RichHandler

import agps
from agps.console.dashboard import dashboard
from agps.console.view import RunView
from tests.helpers import Events, bowl, rough_bowl, scatter, simulate, solve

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


def test_a_frame_shows_the_estimates_beside_the_accuracy():
    events = Events()
    result = solve(rough_bowl, [2, 2], precision=agps.Precision(1e-2, 1e-6), accuracy=0.01, callback=events)
    estimates = (
        f"left to gain about {result.left_to_gain:.2g}, final precision's error about {result.precision_error:.2g}"
    )
    assert list(frames(events, 120, 23, False))[-1][2] == f"{estimates}   accuracy 0.01"


def test_a_terminal_gets_the_live_display(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    console = Console(file=io.StringIO(), force_terminal=True, width=80, height=24)
    solve(bowl, [2, 2], tol=0.1, progress=console)
    assert "\x1b[" in console.file.getvalue()
    assert "progress " in console.file.getvalue()


def test_a_log_gets_plain_lines_on_request_only(capsys):
    solve(bowl, [2, 2], tol=0.1)
    assert capsys.readouterr() == ("", "")
    solve(bowl, [2, 2], tol=0.1, progress=True)
    out, err = capsys.readouterr()
    assert (out, "\x1b" in err) == ("", False)
    assert "iteration 1: cost" in err
    assert "converged" in err.splitlines()[-1]


def test_no_color(monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    console = Console(file=io.StringIO(), force_terminal=True, width=80, height=24)
    solve(bowl, [2, 2], tol=0.1, progress=console)
    assert set(re.findall(r"\x1b\[([\d;]*)m", console.file.getvalue())) <= {"0", "1", "2"}


def test_beside_an_apps_own_live_display_and_logging(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    console = Console(file=io.StringIO(), force_terminal=True, width=80, height=24)
    log = logging.Logger("app")
    log.addHandler(RichHandler(console=console))
    with console.status("the app is busy"):
        solve(lambda x: log.warning("simulating") or bowl(x), [2, 2], tol=0.1, progress=console)
    assert [
        text for text in ("the app is busy", "simulating", "converged") if text not in console.file.getvalue()
    ] == []


def test_infeasible_points_are_marked_until_a_feasible_one_leads():
    events, limit = Events(), agps.OutputConstraint("sag", upper=1)
    solve(lambda x: {"cost": bowl(x), "sag": 4 - x[0]}, [2, 2], constraints=limit, method="coordinate", callback=events)
    view = RunView()
    for event in events:
        view.update(event)
        screen = [line.plain for line in dashboard(view, 0, 80, 23, False)]
        assert ("infeasible by" in screen[1]) == bool(view.leader and view.leader.x[0] < 3)
    assert any(line.startswith("x infeasible│") for line in screen)


def test_failures_of_one_cause_share_a_line():
    def cost(x):
        if x[0] < 2:
            raise agps.EvaluationError(f"the mesh folds at {x[0]}")
        return bowl(x)

    events = Events()
    result = solve(cost, [2, 2], tol=0.1, method="coordinate", callback=events)
    (line,) = (line for line in list(frames(events, 80, 23, False))[-1] if line.startswith("failed"))
    assert f"and {result.failed - 1} more the mesh folds" in line


def test_a_choice_is_shown_as_its_text():
    events = Events()
    solve(lambda x: -x[0], [agps.Variable("metal", "steel", choices=["steel", NASTY])], callback=events)
    view, lines = RunView(), set()
    for event in events:
        view.update(event)
        lines |= {line.plain for line in dashboard(view, 0, 120, 23, False)}
    assert all(line.isprintable() for line in lines)
    assert any(line.startswith("metal [bold]温度") for line in lines)
    assert any("metal=steel" in line for line in lines)


@pytest.mark.parametrize(("ascii_only", "row"), [(False, "t[:] 0 to 7 ▁▂▃▄▅▆▇█"), (True, "t[:] 0 to 7 _.-=+*#@")])
def test_an_array_has_one_row(ascii_only, row):
    events, x0 = Events(), [agps.Variable("t", list(range(8)))]
    solve(lambda x: 1.0, x0, max_evaluations=1, callback=events)
    assert row in "\n".join(list(frames(events, 80, 23, ascii_only))[-1])
