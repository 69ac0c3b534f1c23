"""Programs that live in a folder, and what they write there."""

import pickle
import tomllib
from pathlib import Path

import pytest

import agps
from agps.cli.main import main
from agps.plugin import fingerprint_of
from agps_subprocess import SubprocessEvaluator
from tests.helpers import write

pytestmark = pytest.mark.usefixtures("here")
A = [agps.Variable("a", 1, 0, 4)]


def outputs_of(evaluator, variables=A):
    return dict(agps.sweep_sync(evaluator, variables, grid={variables[0].name: [1.5]})[0].outputs)


def shell(script, **settings):
    return SubprocessEvaluator(["sh", "-c", script], env={"A": "{{a}}"}, keep_failed=0, **settings)


def test_a_folder_is_copied_whole_with_its_text_files_filled(here):
    write(here, {"case/sub/deck": "{{2 * a}}\n", "case/mesh": "10\n", "case/out": "99\n", "case/run": "#!/bin/sh\n"})
    Path("case/sub/binary").write_bytes(b"\0{{a}}")
    Path("case/empty").mkdir()
    script = "test -d ../empty && test ! -e ../out && echo [$(cat deck), $(cat ../mesh), $(wc -c < binary)] > ../out"
    evaluator = SubprocessEvaluator([{"run": ["sh", "-c", script], "cwd": "sub"}], {".": "case"}, "out")
    assert outputs_of(evaluator)["cost"].tolist() == [3, 10, 6]
    sent, before = pickle.dumps(evaluator), fingerprint_of(evaluator)
    Path("case/mesh").write_text("{{a}}\n")
    assert outputs_of(evaluator)["cost"].tolist() == [3, 1.5, 6]
    assert fingerprint_of(evaluator) != before
    assert outputs_of(pickle.loads(sent))["cost"].tolist() == [3, 10, 6]


def test_the_projects_own_folder_is_a_template_without_its_problem_file(here):
    write(here, {"deck": "{{a}}\n", "problem.toml": '[evaluator]\ncommand = ["{{other}}"]\n'})
    assert outputs_of(SubprocessEvaluator(["cat", "deck"], {".": "."})) == {"cost": 1.5}


def test_a_solvers_file_that_passes_for_a_problem_file_is_not_left_out_in_silence(here):
    write(here, {"model/deck": "{{a}}\n", "model/solver.toml": '# of the evaluator\nevaluator = "fast"\nk = {{a}}\n'})
    start = {"x0": {"a": 1.5}, "points": [[1.5]], "progress": False}
    with pytest.warns(agps.AgpsWarning, match="solver.toml has the word 'evaluator'.*name it in templates"):
        agps.sweep_sync(SubprocessEvaluator(["cat", "deck"], {".": "model"}), **start)
    named = SubprocessEvaluator(
        ["sed", "-n", "s,^k = ,,p", "solver.toml"], {".": "model", "solver.toml": "model/solver.toml"}
    )
    assert agps.sweep_sync(named, **start)[0].cost == 1.5


@pytest.mark.parametrize(
    ("step", "error", "message"),
    [
        ({"run": ["true", "{{a}}"], "cwd": "../out"}, agps.ProblemError, "inside the run's own folder"),
        ({"run": ["true", "{{a}}"], "dir": "model"}, agps.ProblemError, "unknown key 'dir'"),
        ({"cwd": "model"}, agps.ProblemError, "a step's run"),
        ({"run": ["true", "{{a}}"], "cwd": "model"}, agps.EvaluationError, "in model, but there is no such folder"),
    ],
)
def test_a_wrong_step(step, error, message):
    with pytest.raises(error, match=message):
        outputs_of(SubprocessEvaluator([step], keep_failed=0))


@pytest.mark.parametrize(
    ("folders", "outcome"),
    [
        ("90 150 1e-3", 150),
        ("final", 0),
        ("90 final", "matches 2 files"),
        ("1 1.0", "matches 2"),
        ("", "wrote no file"),
    ],
)
def test_a_star_is_one_file_or_the_greatest_number(here, folders, outcome):
    write(here, {"case/sample/500/line[1]": "500\n"})  # left from a run by hand
    script = f"for f in {folders}; do mkdir sample/$f; echo $f | sed s/final/0/ > 'sample/'$f'/line[1]'; done"
    evaluator = shell(script, templates={".": "case"}, output="sample/*/line[1]")
    if isinstance(outcome, str):
        with pytest.raises(agps.EvaluationError, match=outcome):
            outputs_of(evaluator)
    else:
        assert outputs_of(evaluator) == {"cost": outcome}


def test_a_table_must_have_its_rows():
    assert outputs_of(shell("seq 3", outputs={"y": {"column": 1, "rows": 3}}))["y"].tolist() == [1, 2, 3]
    with pytest.raises(agps.EvaluationError, match="has 2 rows where rows is 3"):
        outputs_of(shell("seq 2", outputs={"y": {"column": 1, "rows": 3}}))


def test_options_say_how_a_table_is_written(here):
    Path("out").write_bytes("結果\n点:温度\n1:1,234\n2:ERR\n".encode("shift_jis"))
    table = {"after": "結果", "column": "温度", "separator": ":", "decimal": ",", "missing": ["ERR"]}
    evaluator = shell(f"cat {here}/out", outputs={"heat": table | {"header": 1, "encoding": "shift_jis"}})
    assert list(outputs_of(evaluator)["heat"]) == pytest.approx([1.234, float("nan")], nan_ok=True)


@pytest.mark.parametrize(
    ("entry", "message"),
    [({"marker": "x", "decimal": ","}, "decimal belongs to a table"), ({"column": 1, "header": 0}, "header is 0")],
)
def test_a_wrong_option_of_a_table(entry, message):
    with pytest.raises(agps.ProblemError, match=message):
        shell("true", outputs={"heat": entry})


def test_each_success_pattern_must_appear():
    settings = {"output": "log", "marker": "cost", "success_patterns": ["Normal termination", "^converged"]}
    assert outputs_of(shell("echo converged; echo Normal termination, cost 2 > log", **settings)) == {"cost": 2}
    with pytest.raises(agps.EvaluationError, match=r"printed '\^converged'"):
        outputs_of(shell("echo not converged; echo Normal termination, cost 2 > log", **settings))


def test_a_crash_is_explained_from_the_output_file():
    with pytest.raises(agps.EvaluationError, match="code 1: error: no licence for CFD_SOLVER"):
        outputs_of(shell("echo error: no licence for CFD_SOLVER > log; exit 1", output="log", marker="cost"))


@pytest.mark.parametrize("suffix", ["k", "m", "Meg", "u"])
def test_a_regex_does_not_drop_a_factor(suffix):
    with pytest.raises(agps.EvaluationError, match=f"{suffix} may be a factor"):
        outputs_of(shell(f"echo R = 1.2{suffix}", regex=r"R = ([\d.]+)"))
    assert outputs_of(shell(f"echo R = 1.2{suffix}", regex=rf"R = ([\d.]+){suffix}")) == {"cost": 1.2}


def test_a_padded_placeholder_is_filled_to_its_width_under_any_delimiters(here):
    write(here, {"deck.tpl": "~depth~|~depth     ~|~  depth ~|\n"})
    script = "import sys; assert open('deck').read() == '1.5|         1.5|       1.5|\\n'; print(7)"
    evaluator = SubprocessEvaluator(["{{python}}", "-c", script], {"deck": "deck.tpl"}, delimiters=["~", "~"])
    assert outputs_of(evaluator, [agps.Variable("depth", 1, 0, 4)]) == {"cost": 7}
    write(here, {"deck.tpl": "~depth~\nup to ~ depth ~\n"})
    with pytest.warns(agps.AgpsWarning, match="deck.tpl, line 2"):
        outputs_of(
            SubprocessEvaluator(["head", "-1", "deck"], {"deck": "deck.tpl"}, delimiters=["~", "~"]),
            [agps.Variable("depth", 1, 0, 4)],
        )


def test_a_script_has_the_grace_to_cancel_its_job(here):
    script = f"trap 'sh -c \"sleep 0.3 && touch {here}/cancelled\"; exit 1' TERM; while true; do sleep 1; done"
    agps.optimize_sync(shell(script, grace=10), A, max_time=1.5)
    assert Path("cancelled").exists()


@pytest.mark.parametrize(
    ("words", "command", "templates"),
    [
        (["cd model && mf6"], [{"run": ["mf6"], "cwd": "model"}], {"model": "model"}),
        (["--deck", "model/sub/wells", "cd model && mf6"], [{"run": ["mf6"], "cwd": "model"}], {"model": "model"}),
        (["--deck", "model", "mesh && solve"], [["mesh"], ["solve"]], {".": "model"}),
        (["solve", "-case", "model"], ["solve", "-case", "model"], {"model": "model"}),
    ],
)
def test_init_drafts_folders_and_steps_within_them(here, words, command, templates):
    write(here, {"model/sub/wells": "{{rate}}\n", "model/grid": "15\n"})
    assert main(["init", *words]) == 0
    drafted = tomllib.loads(Path("problem.toml").read_text())
    assert list(drafted["variables"]) == ["rate"]
    assert (drafted["evaluator"]["command"], drafted["evaluator"]["templates"]) == (command, templates)
