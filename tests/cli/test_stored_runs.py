"""watch, report and export."""

import csv
import io
import json
import subprocess
import sys
from pathlib import Path

import pytest

import agps
from agps.cli.main import main
from tests.helpers import bowl, solve, wait_until

pytestmark = pytest.mark.usefixtures("here")
NAME = "=cmd|' /C calc'!A0 $\\x$"


@pytest.fixture
def finished():
    def cost(x, eps):
        if x[0] > 2:
            raise agps.EvaluationError("@SUM(1);=2+2\n\x1b[2J[/red]")
        return {"cost": bowl(x), "status": -1.5}

    variables = [agps.Variable(NAME, 2, step=1), agps.Variable("b", 1, 0, 2)]
    return solve(cost, variables, precision={"grid": agps.Levels(["-coarse", "fine"])}, cache="run")


def test_load_gives_what_the_run_returned(finished):
    run = agps.load("run")
    assert (run.state, run.history, len(run.iterations)) == ("ended", finished.history, finished.nit)
    assert (list(run.end.x), run.end.cost, run.end.eps) == (finished.x.tolist(), finished.fun, finished.eps)


def test_csv_keeps_numbers_exact_and_text_inert(finished, capsys):
    assert main(["export", "run"]) == 0
    text = capsys.readouterr().out
    rows = list(csv.DictReader(io.StringIO(text)))
    assert [float(row[f"variables.{NAME}"]) for row in rows] == [each.x[0] for each in finished.history]
    assert (rows[0]["status"], rows[0]["outputs.status"], rows[0]["eps.grid"]) == ("finished", "-1.5", "'-coarse")
    assert {row["error"] for row in rows} == {"", "'@SUM(1);'=2+2 [2J[/red]"}
    assert "\x1b" not in text


def test_json_lines(finished):
    assert main(["export", "run", "-o", "out.jsonl"]) == 0
    rows = [json.loads(line) for line in Path("out.jsonl").read_text().splitlines()]
    assert [(row["outputs"], row["error"]) for row in rows] == [(each.outputs, each.error) for each in finished.history]


def test_an_export_never_overwrites_the_run(finished, capsys):
    assert main(["export", "run", "-o", str(agps.load("run").journal)]) == 2
    assert "write somewhere else" in capsys.readouterr().err
    assert agps.load("run").history == finished.history


def test_the_report(finished, capsys):
    assert main(["report", "run", "--plot", "run.png"]) == 0
    out = capsys.readouterr().out
    wanted = [
        "converged: the smallest steps",
        f"{NAME} = 0.",
        "b = 0.0 (on its lower bound)",
        "grid=fine",
        "Estimate: ",
        "[/red]",
    ]
    assert [text for text in wanted if text not in out] == []
    assert "\x1b" not in out
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("command", ["watch", "report", "export"])
def test_where_there_is_no_run(command, capsys):
    assert main([command, "nowhere"]) == 4
    assert "nowhere does not exist; give the directory" in capsys.readouterr().err
    Path("notes.txt").write_text("hello\n")
    assert main([command, "notes.txt"]) == 4
    assert "not a journal" in capsys.readouterr().err
    assert not Path("nowhere").exists()


def test_the_latest_of_several_runs_is_read_and_the_others_are_named(finished, capsys):
    first = agps.load("run").journal
    with pytest.warns(agps.AgpsWarning, match="simulation differs"):
        solve(bowl, [2], method="coordinate", cache="run")
    main(["report", "run"])
    out, err = capsys.readouterr()
    assert (out.startswith("coordinate search"), str(first) in err) == (True, True)
    main(["report", str(first)])
    assert capsys.readouterr().out.startswith("model search")


def test_watch_tells_running_from_dead_and_finished(here, capsys):
    Path("s.sh").write_text('touch "$2/began"; until [ $1 = 3.0 -o -e "$2/go" ]; do sleep 0.02; done; echo $1')
    Path("p.toml").write_text(
        "variables.a = { start = 3, lower = 2, upper = 4 }\noptions.method = 'coordinate'\n"
        f"evaluator = {{ kind = 'subprocess', command = ['sh', 's.sh', '{{{{a}}}}', '{here}'] }}"
    )
    run = [sys.executable, "-m", "agps", "run", "p.toml", "--quiet"]

    def screen():
        main(["watch", "p.toml", "--once"])
        return capsys.readouterr().out

    with subprocess.Popen(run, stdout=subprocess.DEVNULL) as process:
        wait_until(lambda: "a=3.2" in screen())
        assert "agps running" in screen()
        process.kill()
    assert "agps dead" in screen()

    with subprocess.Popen(run, stdout=subprocess.DEVNULL):
        wait_until(lambda: "agps running" in screen())
        with subprocess.Popen([sys.executable, "-m", "agps", "watch", "p.agps"], stdout=-1, text=True) as watcher:
            assert "agps running" in watcher.stdout.readline()
            Path("go").touch()
            assert "agps converged" in watcher.stdout.read()
    assert watcher.returncode == 0
