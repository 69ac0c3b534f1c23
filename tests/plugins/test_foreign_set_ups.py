"""Set-ups that an engineer brings from another tool: its templates, folders, tables and shell habits."""

import sys
from pathlib import Path

import pytest

import agps
from agps.cli.main import main
from agps_subprocess import SubprocessEvaluator
from tests.helpers import write

pytestmark = pytest.mark.usefixtures("here")


def outputs_at(evaluator, *values):
    return [dict(each.outputs) for each in agps.sweep_sync(evaluator, {"a": values[0]}, grid={"a": values})]


@pytest.mark.parametrize("first", ["ptf ~\n", "\ufeffPTF ~ \r\n"])
def test_the_first_line_of_a_pest_template_is_no_part_of_the_deck(first):
    Path("aquifer.tpl").write_bytes(f"{first}~  a       ~\n".encode())
    words = [sys.executable, "-c", "print(open('deck', encoding='utf-8-sig').readline())"]
    evaluator = SubprocessEvaluator(words, templates={"deck": "aquifer.tpl"}, delimiters=["~", "~"])
    assert outputs_at(evaluator, 2.5) == [{"cost": 2.5}]


def test_the_usual_braces_in_a_command_with_other_delimiters_are_doubted():
    evaluator = SubprocessEvaluator(["sh", "-c", "echo %a%", "{{a}}"], delimiters=["%", "%"])
    with pytest.warns(agps.AgpsWarning, match=r"has \{\{a\}\}, which is written as it stands.* write %a%"):
        outputs_at(evaluator, 1.0)


@pytest.mark.parametrize("link", ["to an old file", "to no file yet", "to its folder"])
def test_a_link_inside_a_models_folder_stays_a_link(here, link):
    write(here, {"model/size.txt": "{{a}}", "model/mesher/" + ("notes" if "yet" in link else "grid.txt"): "99"})
    Path("model/grid").symlink_to("mesher" if "folder" in link else "mesher/grid.txt")
    steps = [["cp", "size.txt", "mesher/grid.txt"], ["cat", "grid/grid.txt" if "folder" in link else "grid"]]
    assert outputs_at(SubprocessEvaluator(steps, templates={".": "model"}), 1.0, 3.0) == [{"cost": 1}, {"cost": 3}]


def test_a_header_may_have_a_unit_and_a_frequency(here):
    header = "Date/Time,Environment:Outdoor Temperature [C](Hourly),CORE:Air Temperature [C](Hourly) \n"
    write(here, {"table.txt": header + "".join(f" 01/09  0{n}:00:00,-{n}.5,2{n}.0\n" for n in (1, 2, 3))})
    outputs = {"y": {"column": "CORE:Air Temperature"}}
    evaluator = SubprocessEvaluator(["cat", "table.txt"], outputs=outputs, env={"A": "{{a}}"})
    assert list(outputs_at(evaluator, 1.0)[0]["y"]) == [21, 22, 23]


def test_json_with_too_many_values_is_refused_before_it_is_parsed():
    words = [sys.executable, "-c", "print('{\"cost\": 1, \"cracked\": [' + '0,' * 10_000_000 + 'no JSON')", "{{a}}"]
    with pytest.raises(agps.EvaluationError, match="holds over 10,000,000 values"):
        outputs_at(SubprocessEvaluator(words, json_key="cost", keep_failed=0), 1.0)


def test_init_refuses_a_step_that_only_a_shell_can_take(here, capsys):
    write(here, {"case.txt": "{{speed}}\n"})
    assert main(["init", "--deck", "case.txt", "source setup.sh && solver case.txt"]) == 2
    assert "has source, but runs without a shell" in capsys.readouterr().err


def test_init_says_when_the_command_reads_the_old_deck(here, capsys):
    write(here, {"zone_template.idf": "%width%\n", "zone.idf": "3.0\n"})
    main(["init", "--delimiters", "%", "%", "--deck", "zone_template.idf", "cat", "zone.idf"])
    assert "But the command reads zone.idf" in capsys.readouterr().out
