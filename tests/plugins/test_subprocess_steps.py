"""Commands of several steps, standard input, links, derived values and choices."""

import os
import pickle
from pathlib import Path

import anyio
import pytest

import agps
from agps_subprocess import SubprocessEvaluator
from tests.helpers import is_running

pytestmark = pytest.mark.usefixtures("here")
POINT = agps.Request.of({"a": 2.0})


def steps(*scripts, **options):
    return SubprocessEvaluator([["sh", "-c", script, "{{a}}"] for script in scripts], **options)


def once(evaluator, request=POINT, hook="evaluate"):
    async def simulate():
        evaluator.validate(request)
        async with evaluator:
            return await getattr(evaluator, hook)(request)

    return anyio.run(simulate)


def test_steps_share_a_folder_and_a_bare_number_is_the_last_ones():
    assert once(steps("echo $0 > mesh; echo 17 nodes", "cat mesh")) == {"cost": 2}


def test_a_marker_is_found_in_what_any_step_printed():
    outputs = {"mass": "mass", "r": "r =", "first": {"marker": "r =", "occurrence": "first"}}
    outputs["all"] = {"marker": "r =", "occurrence": "all"}
    read = once(steps("echo mass 7; printf 'r = 1'", "echo r = $0", outputs=outputs))
    assert (read.pop("all").tolist(), read) == ([1, 2], {"mass": 7, "r": 2, "first": 1})


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("echo cannot mesh >&2; exit 3", r"step 2 \(sh\) exited with code 3: cannot mesh\n  command: sh -c 'echo can"),
        ("echo ERROR in the mesh", r"step 2 \(sh\) reported an error: ERROR in the mesh"),
    ],
)
def test_a_failure_names_its_step_and_no_later_one_runs(here, script, message):
    with pytest.raises(agps.EvaluationError, match=message):
        once(steps("true", script, f"touch {here}/ran", error_patterns=["ERROR"]))
    assert not Path("ran").exists()


@pytest.mark.anyio
async def test_a_cancel_ends_the_running_step(here):
    evaluator = steps("true", f"echo $$ > {here}/new; mv {here}/new {here}/pid; sleep 60", f"touch {here}/ran")
    async with evaluator, anyio.create_task_group() as tasks:
        tasks.start_soon(evaluator.evaluate, POINT)
        while not await anyio.Path("pid").exists():  # noqa: ASYNC110
            await anyio.sleep(0.01)
        tasks.cancel_scope.cancel()
    assert not is_running(int(await anyio.Path("pid").read_text()))
    assert not await anyio.Path("ran").exists()


@pytest.mark.parametrize("named", [["model"], []])
def test_a_program_that_a_step_builds_comes_before_the_old_one_in_the_project(named):
    Path("model").write_text("#!/bin/sh\necho 99\n")
    Path("model").chmod(0o755)
    build = ["sh", "-c", 'printf "#!/bin/sh\\necho $0" > model; chmod +x model', "{{a}}", *named]
    assert once(SubprocessEvaluator([build, ["./model"]])) == {"cost": 2}


def test_a_program_that_no_step_built():
    with pytest.raises(agps.EvaluationError, match=r"no earlier step wrote \./model"):
        once(SubprocessEvaluator([["true", "{{a}}"], ["./model"]]))


def test_an_old_file_that_two_steps_name_draws_a_warning():
    Path("part.msh").write_text("99")
    with pytest.warns(agps.AgpsWarning, match=r"steps 1 and 2 both name part\.msh"):
        once(SubprocessEvaluator([["true", "{{a}}", "part.msh"], ["cat", "part.msh"]]))


def test_the_last_step_reads_stdin_file():
    Path("answers.in").write_text("{{a}}\n")
    assert once(steps("wc -c > n", "read a; echo $a$(cat n)5", templates={"s": "answers.in"}, stdin_file="s")) == {
        "cost": 2.005
    }
    assert once(steps("echo $0 > made", "cat", stdin_file="made")) == {"cost": 2}
    with pytest.raises(agps.EvaluationError, match="no step wrote made"):
        once(steps("true", "cat", stdin_file="made"))


def test_links_count_as_inputs_but_are_not_copied():
    Path("meshes").mkdir()
    Path("meshes/big").write_text("5\n")
    script = "test -L meshes/big && touch meshes/new && cat meshes/big"
    linked = steps(script, links=["meshes"])
    assert once(linked) == once(pickle.loads(pickle.dumps(linked))) == {"cost": 5}
    assert os.listdir("meshes") == ["big"]
    assert linked.fingerprint == steps(script, inputs=["meshes"]).fingerprint


def test_writing_through_a_link_stops_the_run():
    Path("big").write_text("5\n")
    with pytest.raises(agps.EvaluatorUnavailableError, match="move it to inputs"):
        once(steps("echo 6 >> big; echo 1", links=["big"]))


def test_stored_results_keep_their_key():
    evaluator = SubprocessEvaluator(["echo", "{{a}}"], marker="cost =")
    assert evaluator.fingerprint == {
        "the command": "(['echo', '{{a}}'], [])",
        "the evaluator's settings": "([('cost', Output(file='agps-stdout.txt', marker='cost =', regex=None, "
        "json_key=None, occurrence='last'))], [], [0], None, ['{{', '}}'], None)",
    }
    assert SubprocessEvaluator([["echo", "{{a}}"]], marker="cost =").fingerprint == evaluator.fingerprint


def test_each_newer_argument_changes_the_key():
    Path("s").touch()
    tables = [{"column": 1}, {"column": "1"}, {"column": 1, "after": "R"}]
    evaluators = [SubprocessEvaluator(["a", "b"], outputs={"u": table}) for table in tables]
    evaluators += [SubprocessEvaluator(command, inputs=["s"]) for command in (["a", "b"], [["a"], ["b"]])]
    evaluators += [SubprocessEvaluator(["a", "b"], inputs=["s"], stdin_file="s")]
    assert len({repr(each.fingerprint) for each in evaluators}) == len(evaluators)


def test_a_new_output_simulates_again_and_a_new_goal_does_not():
    def run(outputs, weight):
        evaluator = steps("echo u {{half}}; echo v 3", outputs=outputs)
        derived = {"half": "a / 2", "cost": f"{weight} * u"}
        result = agps.optimize_sync(evaluator, [agps.Variable("a", 2, 2, 2)], derived=derived, cache="cache")
        return result.fun, result.nfev, result.outputs.get("v")

    assert run({"u": "u"}, 1) == (1, 1, None)
    assert run({"u": "u"}, 5) == (5, 0, None)
    with pytest.warns(agps.AgpsWarning, match="the evaluator's settings"):
        assert run({"u": "u", "v": "v"}, 5) == (5, 1, 3)


def test_a_choice_is_one_argument_and_uses_names_what_is_taken():
    metal = "6061; $(touch sprung) {{half}}"
    request = agps.Request.of({"metal": metal}, x=[0], derived={"half": 0.5, "idle": 1})
    script = 'echo "n $#, size ${#1}, half $2"'
    command = ["sh", "-c", script, "sh", "{{metal}}", "{{half if metal != 'steel' else 0}}"]
    evaluator = SubprocessEvaluator(command, outputs={name: name for name in ("n", "size", "half")})
    assert once(evaluator, request) == {"n": 2, "size": len(metal), "half": 0.5}
    assert set(evaluator.uses()) == {"metal", "half"}


def test_explain_shows_what_went_in_and_what_was_read():
    Path("deck.in").write_text("title\nwidth {{a:.2f}} mm\n")
    outputs = {"width": "width", "u": {"file": "out", "column": "u"}}
    evaluator = steps("cat deck", r"printf 'n u\n1 5\n2 6\n' > out", templates={"deck": "deck.in"}, outputs=outputs)
    reply, sections = once(evaluator, hook="explain")
    assert reply["width"] == 2
    assert sections[0] == ("step 1 of command", "sh -c 'cat deck' 2.0")
    assert sections[2:] == [
        ("template deck", "title\nwidth 2.00 mm\n"),
        ("output width = 2 mm, from standard output of step 1, line 2", "width 2.00 mm"),
        (
            'output u = [5, 6] (2 numbers), from out, line 2, with separator = " ", decimal = ".", header = 1',
            "n u\n1 5\n2 6",
        ),
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"command": ["mesher", ["solver"]]}, "mixes words and lists"),
        ({"command": [["true"], []]}, "step 2 of command is empty"),
        ({"command": [["true", "{{a}}"], ["no-such-solver"]]}, "step 2 of command starts with 'no-such-solver'"),
        ({"command": [["true"], ["echo", "{{hlaf}}"]]}, "step 2 of command has .*did you mean 'half'"),
        ({"templates": {"deck": "deck.in"}}, r"deck\.in, line 2, has \{\{a \* hlaf\}\}.*did you mean 'half'"),
        ({"stdin_file": "answers"}, "no such file"),
        ({"stdin_file": "deck.in", "stdin": "json"}, "one standard input"),
        ({"links": ["missing"]}, "links names missing"),
        ({"outputs": {"u": {"column": 0}}}, "outputs.u: column, which counts from 1"),
        ({"outputs": {"u": {"marker": "R", "column": 1}}}, "a table begins at after"),
        ({"occurrence": "all"}, "but of what"),
    ],
)
def test_a_wrong_set_up_is_refused_before_any_simulation(options, message):
    Path("deck.in").write_text("title\n{{a * hlaf}}\n")
    request = agps.Request.of({"a": 2.0}, derived={"half": 1.0})
    with pytest.raises(agps.ProblemError, match=message):
        SubprocessEvaluator(**{"command": ["echo", "{{a}}"], **options}).validate(request)
