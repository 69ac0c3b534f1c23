"""Set-ups in which a program would run on something other than what the user has, or fail without saying why."""

import shutil
from pathlib import Path

import anyio
import pytest

import agps
from agps_subprocess import SubprocessEvaluator
from agps_subprocess.references import References, Source

pytestmark = pytest.mark.usefixtures("here")
BOWL = "awk '{ printf \"%.17g\\n\", ($1 - 3) ^ 2 }' deck"


def program(script=BOWL, template="{{a}}\n", **options):
    Path("sim.sh").write_text(script + "\n")
    Path("deck.in").write_text(template)
    return SubprocessEvaluator(["sh", "sim.sh"], {"deck": "deck.in"}, **options)


def once(evaluator, a=2.0, **options):
    return agps.optimize_sync(evaluator, [agps.Variable("a", a, a, a)], **options)


def search(evaluator, upper=10, **options):
    variables = [agps.Variable("a", 1, 0, upper, step=1)]
    return agps.optimize_sync(evaluator, variables, method="coordinate", tol=0.5, **options)


def test_a_script_that_opens_an_old_deck_beside_itself_draws_a_warning():
    Path("deck").write_text("1.0\n")
    with pytest.warns(agps.AgpsWarning, match=r"sim\.sh refers to its own folder"):
        once(program('cat "$(dirname $0)/deck"'))


def test_two_slashes_do_not_make_the_whole_disk_a_dependency(here):
    source = Source("deck.in", "{{a // 2}} // a comment\n//usr //proc")
    assert References([source], {}, here).paths == set()


def test_pwd_names_the_runs_folder(here, monkeypatch):
    monkeypatch.setenv("PWD", str(here))
    Path("deck").write_text("99\n")
    Path("deck.in").write_text("{{a}}\n")
    command = ["awk", 'BEGIN { getline a < (ENVIRON["PWD"] "/deck"); print a }']
    assert once(SubprocessEvaluator(command, {"deck": "deck.in"})).fun == 2


def test_an_empty_folder_among_the_inputs_is_made():
    Path("case/logs").mkdir(parents=True)
    assert once(program("touch case/logs/log && cat deck", inputs=["case"])).fun == 2


def test_an_edited_neighbour_of_the_script_is_noticed():
    def run(centre):
        Path("physics.sh").write_text(f"centre={centre}\n")
        return once(program('. "$(dirname $0)/physics.sh"; echo $centre'), cache="cache").fun

    assert run(3) == 3
    with pytest.warns(agps.AgpsWarning, match=r"physics\.sh"):
        assert run(65) == 65


def test_keep_best_says_so_when_it_holds_another_point():
    search(program(keep_best="best"), cache="cache")
    search(program(keep_best="best"), upper=1.5, cache="cache")
    assert Path("best/deck").read_text() == "1.5\n"
    with pytest.warns(agps.AgpsWarning, match="keep_best.* does not hold the answer's files"):
        assert search(program(keep_best="best"), cache="cache").x == [3]


def test_keep_best_inside_a_copied_folder_is_no_input():
    Path("case").mkdir()
    Path("case/mesh").touch()
    assert search(program(inputs=["case"], keep_best="case/best"), cache="cache").nfev
    assert search(program(inputs=["case"], keep_best="case/best"), cache="cache").nfev == 0


def test_a_value_keeps_to_the_width_of_its_field():
    assert once(program("cut -c 1-8 deck", "{{a:8.3f}}{{a:8.3f}}\n"), 12000.25).fun == 12000.25
    with pytest.raises(agps.EvaluationError, match="does not fit its width of 8 columns"):
        once(program("cut -c 1-8 deck", "{{a:8.3f}}\n"), 1e9)


def test_an_answer_that_its_format_rounds_draws_a_warning():
    with pytest.warns(agps.AgpsWarning, match=r"\{\{a:\.2f\}\}.* 0\.2345 rounded to 0\.23"):
        once(program("cat deck", "{{a:.2f}}\n"), 0.2345)


def test_an_expression_is_worked_out_and_a_matrix_left_alone():
    assert once(program("grep -qF '{{1, 2}, {3, 4}}' deck && head -1 deck", "{{2*a}}\n{{1, 2}, {3, 4}}\n")).fun == 4


def test_a_precision_that_no_placeholder_takes_draws_a_warning():
    with pytest.warns(agps.AgpsWarning, match="no placeholder takes the precision 'eps'"):
        once(program(), precision=agps.Levels([0.1]))


@pytest.mark.parametrize("template", ["{{a}}\n", "{{half}}\n", "{{quarter}}\n"])
def test_a_variable_that_reaches_no_placeholder_through_derived_values_draws_a_warning(template):
    variables = [agps.Variable(name, 2, 2, 2) for name in "ab"]
    derived = {"half": "a / 2", "quarter": lambda half: half / 2, "idle": "2 * b"}
    with pytest.warns(agps.AgpsWarning, match="no placeholder takes the variable 'b', so"):
        agps.optimize_sync(program(template=template), variables, derived=derived)


@pytest.mark.parametrize(("precision", "name"), [(0.1, "eps"), ({"tol": 0.1}, "tol"), ({"tol": 0.1}, "eps.tol")])
def test_a_precision_may_reach_its_placeholder_through_a_derived_value(precision, name):
    assert once(program(template="{{sum}}\n"), precision=precision, derived={"sum": f"a + 10 * {name}"}).fun == 0


def test_a_unit_that_changes_between_points_is_noticed():
    script = "grep -q 1.0 deck && echo loss = 900 mW || echo loss = 1.2 W"
    with pytest.raises(agps.AgpsError, match="mW"):
        search(program(script, marker="loss ="))


@pytest.mark.parametrize(
    ("script", "reason"),
    [
        (
            "echo Fortran runtime error: Cannot open layers.dat >&2; echo Backtrace: >&2\n"
            'for n in $(seq 12); do echo "#$n  0x55d0c0a01000 in step_"; echo "    at soil.f90:5$n"; done >&2',
            "Fortran runtime error: Cannot open layers.dat",
        ),
        ("echo reading; echo ERROR: layer 3 has no porosity", "ERROR: layer 3 has no porosity"),
    ],
)
def test_a_crash_is_told_in_the_programs_own_words(script, reason):
    with pytest.raises(agps.EvaluationError, match=f"exited with code 2: {reason}\n") as raised:
        once(program(script + "; exit 2"))
    assert "soil.f90" not in str(raised.value)


@pytest.mark.parametrize("name", ["no-such-solver", "./script"])
def test_a_missing_program_or_interpreter_has_an_error_of_its_own(name):
    Path("script").write_text("#!/no/such/interpreter\n")
    Path("script").chmod(0o755)
    with pytest.raises(agps.ProgramNotFoundError):
        once(SubprocessEvaluator([name, "{{a}}"]))


def test_a_copied_program_runs_in_many_simulations_at_once():
    """A fork in one thread holds open what another has just written, which is then "Text file busy"."""
    shutil.copy(shutil.which("echo"), "echo")
    evaluator, costs = SubprocessEvaluator(["./echo", "{{a}}"], inputs=["echo"]), []

    async def worker(a):
        for _ in range(6):
            costs.append((await evaluator.evaluate(agps.Request.of({"a": a})))["cost"])

    async def main():
        async with evaluator, anyio.create_task_group() as tasks:
            for a in range(32):
                tasks.start_soon(worker, a)

    anyio.run(main)
    assert sorted(costs) == sorted([*range(32)] * 6)
