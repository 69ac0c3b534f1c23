"""Choices, derived values and arrays, from the problem file to the export."""

import csv
import io
import json
import shutil
from pathlib import Path

import pytest

from agps.cli.main import main

pytestmark = pytest.mark.usefixtures("here")
PROBLEM = """
[variables]
metal = { start = "steel", choices = ["=brass", "steel", "[red]6061"] }
n = { start = 2, lower = 1, upper = 4, integer = true }

[precision]
levels = [40, 50]

[derived]
density = "3 if metal == '[red]6061' else 8"
label = "'light' if density < 5 else 'heavy'"
peak = "max(stress)"
cost = "mass + peak / 100"

[[constraints]]
output = "stress"
upper = 20

[evaluator]
kind = "subprocess"
command = ["awk", "-f", "model.awk"]
templates = { "model.awk" = "model.awk.in" }
outputs = { mass = "mass =", stress = { after = "stresses", column = "sxx" } }

[options]
method = "coordinate"
"""
MODEL = """BEGIN {  # {{metal}} is {{label}}
    print "[bold] mass =", {{density}} * {{n}}
    print "stresses"; print "node sxx"
    for (i = 1; i <= {{eps}}; i++) print i, i / {{n}}
}
"""


@pytest.fixture
def agps(capsys):
    def call(*words, problem=PROBLEM, model=MODEL, code=0):
        Path("p.toml").write_text(problem)
        Path("model.awk.in").write_text(model)
        assert main([words[0], "p.toml", *words[1:]]) == code, capsys.readouterr()
        out, err = capsys.readouterr()
        return err if code in (2, 4) else out

    return call


def test_check_shows_what_went_in_and_what_was_read(agps):
    text = agps("check")
    wanted = [
        "template model.awk:\n    BEGIN {  # steel is heavy\n",
        "output mass = 16, from standard output, line 1:\n    [bold] mass = 16\n",
        "output stress = 40 numbers from 0.5 to 20\n",
        "derived peak = 20\n",
        "derived label = 'heavy'\n",
        "it breaks stress <= 20 with 25",
        "Whether the start meets stress <= 20 depends on the precision",
    ]
    assert [each for each in wanted if each not in text] == []
    assert text.count("template model.awk") == 1


def test_check_shows_what_was_read_when_a_derived_value_fails_on_it(agps):
    text = agps("check", problem=PROBLEM.replace("peak / 100", "1 / (mass - 16)"), code=3)
    assert (text.count("output mass = 16, from"), text.count("division by zero")) == (1, 1)


def test_a_long_template_is_shown_where_it_was_filled(agps):
    padding = "".join(f"# line {number}\n" for number in range(500))
    model = f"{padding}# \x1b[2J{{{{n * 111}}}}\n{padding}{MODEL}{padding}"
    text = agps("check", model=model)
    assert ("# \\x1b[2J222\n" in text, '"[bold] mass =", 8 * 2' in text, "line 250" in text) == (True, True, False)
    assert "496 lines left out" in text
    assert agps("check", "--full", model=model).count("# line 250") == 3


def test_check_gives_a_python_cost_the_index_of_the_start(agps):
    Path("indexed.py").write_text("def cost(x):\n    return {'cost': x[0], 'all': [1, 2, 3]}\n")
    problem = PROBLEM.partition("[precision]")[0] + '[evaluator]\nkind = "python"\nfunction = "indexed:cost"\n'
    assert "output cost = 1\noutput all = 3 numbers from 1 to 3\n" in agps("check", problem=problem)


def test_every_command_gives_choices_as_text_and_needs_no_array(agps):
    ran = agps("run")
    shutil.rmtree("p.agps/arrays")
    for text in (ran, agps("report", "--plot", "p.svg")):
        assert "  metal = '[red]6061'\n  n = 3\n" in text
        assert "output stress = 50 numbers from 0.333333 to 16.6667\n" in text
    assert "infeasible" in Path("p.svg").read_text()
    assert ["metal", "[red]6061"] in [line.split()[:2] for line in agps("watch", "--once").splitlines()]
    assert "stress" not in agps("export", "--no-arrays") + agps("export", "--no-arrays", "--format", "jsonl")
    assert "cannot read the array" in agps("export", code=4)


def test_arrays_are_exported_elementwise(agps):
    result = json.loads(agps("run", "--json"))
    assert (result["variables"], result["x"]) == ({"metal": "[red]6061", "n": 3}, [2, 3])
    assert result["outputs"]["stress"] == pytest.approx([i / 3 for i in range(1, 51)], rel=1e-5)
    lines = [json.loads(line) for line in agps("export", "--format", "jsonl").splitlines()]
    assert [(each["variables"], each["outputs"]) for each in lines] == [
        (each["variables"], each["outputs"]) for each in result["history"]
    ]
    rows = list(csv.DictReader(io.StringIO(agps("export"))))
    assert {row["variables.metal"] for row in rows} == {"'=brass", "steel", "[red]6061"}
    assert {line["eps"] for line in lines} == {40, 50}
    for row, line in zip(rows, lines, strict=True):
        stress = line["outputs"].get("stress", [])
        assert [row[f"outputs.stress[{i}]"] for i in range(50)] == [*map(repr, stress), *[""] * (50 - len(stress))]


def test_an_array_beyond_its_limit_is_marked(agps):
    assert "to 30 (above its limit 20)" in agps(
        "run", "--max-evaluations", "1", problem=PROBLEM.replace("40, 50", "50, 60"), code=1
    )


@pytest.mark.parametrize(
    ("text", "replacement", "message"),
    [
        ("max(stress)", "max(stres)", "[derived] peak is 'max(stres)': 'stres' is unknown; did you mean 'stress'?"),
        ("max(stress)", "maxx(stress)", "[derived] peak is 'maxx(stress)': 'maxx' is no function; did you mean 'max'?"),
        ('"max(stress)"', "[1, 2]", "[derived] peak is [1, 2]; give an expression in quotes"),
        ('"max(stress)"', "max(stress)", "put text in quotes"),
        ("peak =", "top.peak =", 'put it in quotes: "top.peak"'),
        ("[derived]", "[derive]", "did you mean 'derived'?"),
        ("method =", "derived =", "[options] unknown key 'derived'; it belongs at the top"),
        ("choices", "choice", "[variables] metal: unknown key 'choice'; did you mean 'choices'?"),
        ("choices", "values", "for texts, write 'choices'"),
        ('start = "steel"', 'start = "stel"', "[variables] metal: variable 'metal' starts at 'stel'"),
        ('output = "stress"', 'output = "peek"', "number 1: the output 'peek' is neither read nor derived; did you"),
        ('output = "stress"', 'output = "metal"', "'metal' is a variable, not an output; give it a second name"),
        ("cost =", "price =", "[options] the objective 'cost' is neither read nor derived"),
    ],
)
def test_a_mistake_is_placed_before_any_simulation(agps, text, replacement, message):
    assert message in agps("check", "--no-run", problem=PROBLEM.replace(text, replacement), code=2)
