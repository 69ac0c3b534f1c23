import json
import pickle
import re
import shutil
from pathlib import Path

import pytest

import agps
from agps.testing import CaseContract, EvaluatorContract, simulator
from agps_subprocess import SubprocessEvaluator

pytestmark = pytest.mark.usefixtures("here")
PARABOLA = "awk -v a=$0 'BEGIN { printf \"%.17g\\n\", (a - 1) ^ 2 }'"


def shell(script, **options):
    return SubprocessEvaluator(["sh", "-c", script, "{{a}}"], **options)


def once(evaluator, eps=None, **options):
    precision = None if eps is None else agps.Levels([eps])
    return agps.optimize_sync(evaluator, [agps.Variable("a", 2, 2, 2)], precision=precision, **options)


def search(evaluator, **options):
    return agps.optimize_sync(evaluator, [agps.Variable("a", 3, step=1)], method="coordinate", tol=0.25, **options)


class TestContract(EvaluatorContract, CaseContract):
    @pytest.fixture
    def evaluator(self, tmp_path):
        return SubprocessEvaluator(["{{python}}", "-I", simulator.__file__, "{{a}}", "{{b}}", "{{eps}}", tmp_path])


def test_templates_inputs_scripts_and_named_outputs(here):
    Path("deck.in").write_text("cost = {{a:.1f}}\ntol = {{tol}} cells = {{eps.cells}}\n")
    Path("data").mkdir()
    Path("data/mass.json").write_text('{"mass": 7}')
    Path("run.sh").write_text('cp deck out; cp data/mass.json "$1"; echo "load $LOAD"')
    outputs = {"tol": "tol", "cells": "cells", "mass": {"file": "m.json", "json_key": "mass"}}
    outputs["load"] = {"file": "agps-stdout.txt", "regex": r"load (.*)"}
    evaluator = SubprocessEvaluator(
        ["sh", "run.sh", "m.json"],
        {"deck": "deck.in"},
        "out",
        "cost",
        outputs=outputs,
        inputs=["data"],
        env={"LOAD": "{{a}}"},
    )
    result = agps.optimize_sync(evaluator, [agps.Variable("a", 2, 2, 2)], precision={"tol": 1e-3, "cells": 40})
    assert result.outputs == {"cost": 2, "tol": 1e-3, "cells": 40, "mass": 7, "load": 2}


def test_json_on_standard_input():
    assert once(SubprocessEvaluator(["cat"], stdin="json", outputs={"cost": {"json_key": "variables.a"}}), 1).fun == 2


def test_values_stay_text(here):
    nasty = f"$(touch {here}/sprung); 'x' {{{{a}}}}"
    evaluator = SubprocessEvaluator(["sh", "-c", 'printf %s "$1" | wc -c', "{{a}}", "{{eps}}"])
    assert once(evaluator, nasty).fun == len(nasty)
    assert not Path("sprung").exists()


@pytest.mark.parametrize(
    ("script", "cause", "code"),
    [
        ("exit 3", "exited with code 3", 3),
        ("echo done", "no number", 0),
        ("echo 1 2", "holds 2 numbers", 0),
        ("kill -SEGV $$", "SIGSEGV", -11),
    ],
)
def test_a_failed_start_says_what_happened_and_where(script, cause, code):
    with pytest.raises(agps.EvaluationError, match=cause) as raised:
        once(shell(f"echo no licence >&2; {script}"))
    message = str(raised.value)
    assert "command: sh -c" in message
    assert f"exit code: {code}\n  end of stderr: no licence" in message
    folder = Path(re.search("run folder: (.*)", message)[1])
    assert json.loads((folder / "agps-point.json").read_text())["variables"] == {"a": 2}


def test_an_error_pattern_fails_a_run_that_exits_0_with_a_number():
    with pytest.raises(agps.EvaluationError, match="reported an error: TRAN: Timestep too small"):
        once(shell("echo TRAN: Timestep too small >&2; echo 5", error_patterns=["(?i)timestep too"]))


@pytest.mark.parametrize("inputs", [["result.txt"], ["."], []])
def test_an_old_result_among_the_inputs_is_not_read(inputs):
    Path("result.txt").write_text("5\n")
    with pytest.raises(agps.EvaluationError, match=r"did not write result\.txt"):
        once(SubprocessEvaluator(["true", "{{a}}", "result.txt"], output="./result.txt", inputs=inputs))


def test_a_file_that_a_background_process_is_still_writing():
    with pytest.raises(agps.EvaluationError, match="breaks off"):
        once(shell("printf 2 > out; (sleep 60; echo .5 >> out) &", output="out"))


def test_only_so_many_failed_folders_and_the_best_one_are_kept():
    evaluator = shell(
        f"echo $0 > seen; [ $0 = ${{0%.0}}.0 ] && {PARABOLA}", workdir="work", keep_failed=2, keep_best="best"
    )
    assert search(evaluator, workers=2).failed == 4
    assert len(list(Path("work").iterdir())) == 2
    assert Path("best/seen").read_text() == "1.0\n"


@pytest.mark.parametrize("changed", ["deck.in", "run.sh", "data.txt", "named.txt"])
def test_the_fingerprint_covers_every_file_but_not_its_place(here, changed, monkeypatch):
    def run():
        return once(
            SubprocessEvaluator(["sh", "run.sh", "named.txt"], {"deck": "deck.in"}, inputs=["data.txt"]), cache="cache"
        )

    for name, text in {"deck.in": "{{a}}\n", "run.sh": "cat deck\n", "data.txt": "", "named.txt": ""}.items():
        Path(name).write_text(text)
    assert run().nfev == 1
    monkeypatch.chdir(shutil.copytree(here, here.with_name(here.name + " moved")))
    assert run().nfev == 0
    Path(changed).write_text(Path(changed).read_text() + "\n")
    with pytest.warns(agps.AgpsWarning, match=f"changed: the .* {changed.removesuffix('.in')}"):
        assert run().nfev == 1


def test_an_edit_in_mid_run_stops_it_rather_than_mix_two_simulations(here):
    Path("run.sh").write_text(f"echo 1; echo '# edited' >> '{here}/run.sh'\n")
    with pytest.raises(agps.EvaluatorUnavailableError, match="changed during the run"):
        search(SubprocessEvaluator(["sh", "run.sh", "{{a}}"]))


def test_a_pickled_evaluator_carries_its_files():
    for name, text in {"deck.in": "{{a}}", "run.sh": "cat deck data.txt\n", "data.txt": "5\n"}.items():
        Path(name).write_text(text)
    evaluator = SubprocessEvaluator(["sh", "run.sh"], {"deck": "deck.in"}, inputs=["data.txt"])
    fingerprint, packed = evaluator.fingerprint, pickle.dumps(evaluator)
    for file in Path().iterdir():
        file.unlink()
    assert pickle.loads(packed).fingerprint == fingerprint
    assert once(pickle.loads(packed)).fun == 2.05


def test_a_variable_that_reaches_no_placeholder_draws_a_warning():
    with pytest.warns(agps.AgpsWarning, match="variable 'a'"):
        once(SubprocessEvaluator(["echo", "1"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"command": "echo 1"}, "there is no shell"),
        ({"command": ["echo 1"]}, "each argument as its own item"),
        ({"command": ["no-such-solver"]}, "no such program"),
        ({"command": ["deck.in"]}, "not executable"),
        ({"command": ["echo", 3]}, "give text"),
        ({"command": ["echo", "{{eps}}"]}, "needs a precision"),
        ({"command": ["echo", "{{a:d}}"]}, "cannot format 2.0"),
        (
            {"templates": {"deck": "deck.in"}},
            r"deck.in, line 2, has the unknown placeholder \{\{A\}\}; did you mean 'a'",
        ),
        ({"templates": {"deck.in": "deck"}}, "cannot be read"),
        ({"templates": {"../deck": "deck.in"}}, "inside the run's own folder"),
        ({"templates": {"out": "deck.in"}, "output": "out"}, "both a template and an output"),
        ({"output": "/tmp/out"}, "inside the run's own folder"),
        ({"inputs": ["missing"]}, "does not exist"),
        ({"marker": "a", "regex": "(a)"}, "both marker and regex"),
        ({"regex": "cost"}, "exactly one"),
        ({"error_patterns": "Error"}, "a list"),
        ({"error_patterns": ["**"]}, "no regular expression"),
        ({"outputs": {"m": {"markr": "m"}}}, "did you mean 'marker'"),
        ({"keep_best": "."}, "holds other files"),
    ],
)
def test_a_wrong_set_up_is_refused(options, message):
    Path("deck.in").write_text("title\n{{A}}\n")
    with pytest.raises(agps.ProblemError, match=message):
        once(SubprocessEvaluator(**{"command": ["echo", "{{a}}"], **options}))
