"""`agps init`, and the file that it writes."""

import json
import random
import re
import tomllib
from pathlib import Path

import pytest

from agps.cli.main import main

pytestmark = pytest.mark.usefixtures("here")


def init(*words, files=(), output="problem.toml"):
    for name, content in dict(files).items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    assert main(["init", "-o", output, *words]) == 0
    return tomllib.loads(Path(output).read_text("utf-8"))


def fill(path="problem.toml", **values):
    text = Path(path).read_text()
    for key, value in values.items():
        text = text.replace(f'{key} = "FILL IN"', f"{key} = {json.dumps(value)}")
    Path(path).write_text(text)


def test_the_placeholders_that_agps_fills_are_no_variables():
    problem = init("solver", "{{a}}", "{{seed % 1000}}", "gpu{{worker}}", "{{case}}.epw")
    assert (list(problem["variables"]), problem["replications"], len(problem["cases"])) == (["a"], {}, 2)


def test_from_a_deck_to_an_optimum(capsys):
    deck = 'BEGIN { print "miss =", ({{2 * a:.17g}} - 3) ^ 2 + {{eps}} }\n'
    init("awk", "-f", "model.awk", files={"model.awk.in": deck})
    assert "agps check problem.toml" in capsys.readouterr().out
    fill(start=1, lower=0, upper=5, initial=1e-2, final=1e-4)
    assert main(["run", "problem.toml"]) == 2
    assert 'still has "FILL IN" for evaluator.outputs.cost;' in capsys.readouterr().err
    fill(cost="miss =")
    assert main(["run", "problem.toml", "--json", "--quiet"]) == 0
    assert json.loads(capsys.readouterr().out)["variables"] == {"a": pytest.approx(1.5, abs=0.01)}


@pytest.mark.parametrize("command", ["run", "check"])
def test_nothing_runs_on_invented_values(capsys, command):
    init("touch", "{{a}}")
    assert main([command, "problem.toml"]) == 2
    assert "for variables.a.start, variables.a.lower, variables.a.upper" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("deck", "names"),
    [
        ("{{b}} {{ a:>10.3f }} {{b}} {{python}}", "b a"),
        ("{{sqrt(area / pi)}} {{max(a, 1e3) if metal == 'x: y' else e:.2e}}", "area a metal"),
        ("{{e}} {{2 * e}} {{pi * r}}", "e r"),
        ("{{wall-height}} {{n-1}} {{outer}} {{outer-inner}} {{2 * wall-height}}", "wall-height n outer inner"),
        ("{{R[1]}} {{wall.größe * 2}} {{[1, 2][k]}} {{lambda}} {{x^2}}", "R[1] wall.größe k lambda x"),
        ("{{1, 2}, {3, 4}} {{u, v}} {{see the manual}} {{}} {{{a}}}", "a"),
        ("{{größe}}".encode("utf-16"), "größe"),
        ("° {{größe}}".encode("cp1252"), "größe"),
    ],
)
def test_the_variables_are_the_names_in_placeholders(deck, names):
    assert list(init("cat", "deck", files={"deck": deck})["variables"]) == names.split()


def test_other_delimiters():
    table = init("--delimiters", "%", "%", "cat", "deck", files={"deck": "5% of %a% and 10% of %b:.2f%%c%"})
    assert (list(table["variables"]), table["evaluator"]["delimiters"]) == (["a", "b", "c"], ["%", "%"])


@pytest.mark.parametrize(
    ("words", "sections"), [(["{{2 * eps}}"], "initial final"), (["{{eps.mesh}}", "{{eps.tol}}"], "mesh tol"), ([], "")]
)
def test_eps_gives_a_precision(words, sections):
    table = init("echo", "{{a}}", *words)
    assert (list(table["variables"]), list(table.get("precision", ""))) == (["a"], sections.split())


@pytest.mark.parametrize(
    ("words", "deck", "name"),
    [
        ("spice a.cir", "a.cir", "a.cir"),
        ("spice a.cir", "a.cir.tpl", "a.cir"),
        ("lmp -in melt.in", "melt.in", "melt.in"),
        ("--deck melt.in melt", "melt.in", "melt.in"),
        ("ccx part", "part.inp.in", "part.inp"),
        ("--deck decks/part.inp.in ccx part", "decks/part.inp.in", "part.inp"),
        ("--deck models/r.lib spice a.cir", "models/r.lib", "models/r.lib"),
    ],
)
def test_a_deck_is_written_under_the_name_that_the_program_expects(words, deck, name):
    assert init(*words.split(), files={deck: "{{a}}"})["evaluator"]["templates"] == {name: deck}


def test_a_shell_line_becomes_steps():
    line = "mesh -n {{2 * eps + 1}} 'my part'&&solve {{1 if a < 2 else 'b'}} <answers"
    evaluator = init(line, files={"answers": "yes"})["evaluator"]
    assert evaluator["command"] == [["mesh", "-n", "{{2 * eps + 1}}", "my part"], ["solve", "{{1 if a < 2 else 'b'}}"]]
    assert (evaluator["stdin_file"], evaluator["inputs"]) == ("answers", {"answers": "answers"})


def test_a_file_in_another_folder_still_finds_its_parts(capsys):
    Path("study").mkdir()
    init("cat", "head", "deck", files={"head": "total ", "deck": "{{a}}\n"}, output="study/p.toml")
    fill("study/p.toml", start=1, lower=0, upper=5, cost="total")
    assert main(["check", "study/p.toml"]) == 0, capsys.readouterr()


def test_any_text_gives_valid_toml():
    draw = random.Random(0)
    for number in range(30):
        word, name = ("x" + "".join(draw.choices("\"'\\\n\r\t\x01\x7f\x85 #=[]*é😀\u2028", k=8)) for _ in range(2))
        table = init("--deck", name, "echo", word, files={name: "{{a}}"}, output=f"{number}.toml")
        assert (table["evaluator"]["command"], table["evaluator"]["templates"]) == (["echo", word], {name: name})


def test_the_commented_lines_are_valid_too():
    init("echo", "{{a}}")
    table = tomllib.loads(re.sub(r"(?m)^# (?=\[|\w+ = )", "", Path("problem.toml").read_text()))
    assert list(table) == ["variables", "derived", "precision", "evaluator", "constraints", "options"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "give the simulator's command"),
        (["cat", "mine"], "no placeholder for a variable"),
        (["--deck", "absent", "cat"], "the deck absent cannot be read"),
        (["--deck", ".", "cat"], "no placeholder for a variable in ."),
        (["cat", "--deck", "mine"], "put it first"),
        (["solve {{a}} | tail"], "without a shell"),
        (["solve {{a}} > log"], "reads the standard output anyway"),
        (["solve {{a}} < mine && plot"], "only the last step"),
        (["solve '{{a}}"], "no closing quotation"),
        (["solve", "{{a}}", "\udcff"], "not UTF-8"),
        (["solve", "{{a}}", "{{eps}}", "{{eps.tol}}"], "both eps and eps.tol"),
        (["-o", "mine", "solve", "{{a}}"], "mine exists already"),
        (["-o", "absent/p.toml", "solve", "{{a}}"], "cannot write"),
    ],
)
def test_a_refusal_leaves_the_folder_as_it_was(capsys, here, words, message):
    Path("mine").write_text("my work")
    assert main(["init", *words]) == 2
    assert message in capsys.readouterr().err
    assert [(path.name, path.read_text()) for path in here.iterdir()] == [("mine", "my work")]
