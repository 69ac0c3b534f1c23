"""What a user sees of many optima."""

import json

import pytest

from agps.console.dashboard import dashboard
from agps.console.view import RunView
from tests.helpers import Events, command, solve, write
from tests.search.test_exploration import AUTO, SQUARE, four_basins

pytestmark = pytest.mark.slow

BUDGET = "--starts", "auto", "--max-work", "60"
FILES = {
    "wells.py": """
        def cost(x, eps):
            return (x[0] ** 2 - 1) ** 2 + x[0] / 5 + (x[1] - 2) ** 2 + 0.1 / eps
        """,
    "problem.toml": """
        [variables]
        "$a$" = { start = 1, lower = -2, upper = 2 }
        b = { start = 1, lower = 0.1, upper = 10, log = true }

        [precision]
        levels = [4, 16, 64]

        [evaluator]
        kind = "python"
        function = "wells:cost"

        [options]
        speedup = 16
        """,
}


def test_the_command_and_the_report_list_the_optima(tmp_path):
    run = command(write(tmp_path, FILES), "run", "problem.toml", *BUDGET)
    report = command(tmp_path, "report", "problem.toml", "--plot", "optima.svg")
    assert (run.returncode, report.returncode) == (0, 0), run.stderr + report.stderr
    for text in run.stdout, report.stdout:
        header, *rows = [line.split() for line in text.split("2 optima found, chance of another")[1].split("\n")[1:4]]
        assert header == ["cost", "eps", "starts", "$a$", "b"]
        assert [round(float(row[3])) for row in rows] == [-1, 1]
    assert "cost at each optimum" in (tmp_path / "optima.svg").read_text("utf-8")
    stored = json.loads(command(tmp_path, "run", "problem.toml", *BUDGET, "--json").stdout)
    assert (stored["nfev"], [round(each["variables"]["$a$"]) for each in stored["optima"]]) == (0, [-1, 1])


def test_the_display_follows_the_best_start_and_shows_the_work():
    result = solve(four_basins, **SQUARE, **AUTO, callback=(events := Events()))
    view, costs = RunView(), []
    for event in events[:-1]:
        view.update(event)
        costs += [view.best.cost] if view.best and view.best.eps == 4 else []
    text = "\n".join(line.plain for line in dashboard(view, 0, 120, 30, ascii_only=True))
    assert "4 optima found, chance of another about" in text
    assert f" {result.work:.0f}/60" in text
    assert costs == sorted(costs, reverse=True)
    assert view.best.x == pytest.approx(result.x, abs=0.05)
    assert result._repr_html_().split("<th>optimum</th>")[1].count("<td>yes</td>") == 4
