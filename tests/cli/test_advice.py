"""What `check` concludes, and that the commands say each thing once and agree."""

import re
import time
from pathlib import Path

import pytest

import agps
from agps.cli import problem_file, run
from agps.cli.main import main

pytestmark = pytest.mark.usefixtures("here")
PROBLEM = """
[variables]
a = { start = 3, lower = -5, upper = 5 }
b = { start = 2, lower = -5, upper = 5 }

[evaluator]
kind = "made here"

[options]
method = "coordinate"
tol = 0.1
"""
RANGE = "[precision]\ninitial = 1e-1\nfinal = 1e-4\n"
LIMIT = '[[constraints]]\noutput = "sag"\nupper = 0.5\n'


class Model:
    """An evaluator that notes what is done with it."""

    fingerprint = "one model"

    def __init__(self, function):
        self.function, self.steps = function, []

    def validate(self, request):
        self.steps.append("validate")

    async def __aenter__(self):
        self.steps.append("enter")

    async def __aexit__(self, *_):
        self.steps.append("exit")

    async def evaluate(self, request):
        return self.function(*request.x, request.eps)


@pytest.fixture
def command(capsys, monkeypatch):
    """Runs a command on a problem with this simulation, and returns all that it printed."""

    def call(name, model, *words, more=""):
        evaluator = model if isinstance(model, Model) else Model(model)
        monkeypatch.setattr(problem_file, "find_plugin", lambda kind: lambda: evaluator)
        Path("p.toml").write_text(PROBLEM + more)
        main([name, "p.toml", *words])
        return "".join(capsys.readouterr()[::-1])

    return call


def bowl(a, b, eps):
    return (a - 1) ** 2 + (b + 0.5) ** 2


def broken(a, b, eps):
    raise agps.EvaluationError(f"no licence; see /tmp/run-{a}-{eps}")


def counts(text):
    return re.findall(r"\d+ simulations? \(.*", text)[-1].rstrip()


def test_check_sets_the_evaluator_up_once(command):
    model = Model(bowl)
    assert "eps has no effect" in command("check", model, more=RANGE)
    assert model.steps == ["validate", "enter", "exit"]


def test_check_does_not_time_the_first_run(command):
    delays = iter([0.6])

    def slow_at_first(a, b, eps):
        time.sleep(next(delays, 0))
        return 1 + eps

    text = command("check", slow_at_first, more=RANGE)
    first = re.search(r"very first run took (\S+ m?s)", text)[1]
    assert text.count(first) == 1


def test_check_notices_a_result_that_does_not_repeat(command):
    noise = iter(range(99))
    assert "Two equal runs gave cost = 0.0 and 1.0" in command("check", lambda *_: next(noise), more=RANGE)


def test_check_follows_a_limited_output(command):
    text = command("check", lambda a, b, eps: {"cost": a, "sag": 0.45 + eps}, more=RANGE + LIMIT)
    assert text.splitlines()[6].split() == ["eps", "cost", "change", "sag", "change", "time"]
    assert "the coarsest sag is 0.1 from the finest" in text
    assert "Whether the start meets sag <= 0.5 depends on the precision" in text
    assert "Suggested: initial = 0.01, final = 0.0001, order = 2" in text


def test_check_knows_from_any_output_that_eps_arrives(command):
    text = command("check", lambda a, b, eps: {"cost": a, "sag": 1, "steps": 1 / eps}, more=RANGE + LIMIT)
    assert ("eps changes steps" in text, "reaches the solver" in text) == (True, False)
    assert "The start is infeasible: it breaks sag <= 0.5 with 1" in text


@pytest.mark.parametrize(("name", "more"), [("check", RANGE), ("run", ""), ("run", "retries = 2\nworkers = 3\n")])
def test_the_cause_of_a_failed_start_is_given_once(command, name, more):
    assert command(name, broken, more=more).count("no licence") == 1


def test_a_report_gives_the_cause_of_a_failed_start_once_and_forgets_it_later(command):
    command("run", broken)
    assert command("report", broken).count("no licence") == 1
    ran, reported = command("run", bowl), command("report", bowl)
    assert ("no licence" in reported, counts(reported)) == (False, counts(ran))


def test_the_message_of_the_end_and_its_warnings_are_given_once(command):
    model = Model(bowl)
    model.review = lambda request: ["the deck rounds a"]
    for text in (command("run", model), command("report", model)):
        assert (text.count("converged: the smallest steps"), text.count("the deck rounds a")) == (1, 1)


def test_a_warning_that_the_result_does_not_repeat_is_still_given(command):
    text = command("run", bowl, more="[[constraints]]\ncoefficients = { a = 1 }\nupper = 2\n")
    assert text.count("agps: warning: x0 breaks") == 1


def test_a_fresh_run_has_one_line_of_counts_and_nothing_cached(command):
    ran = command("run", bowl, more="starts = 3\nmax_evaluations = 50\n")
    assert "cached" not in ran
    others = counts(command("report", bowl)), counts(command("watch", bowl, "--once"))
    assert {counts(ran), *others} == {"50 simulations (0 cancelled, 0 failed)"}


def test_after_resuming_each_line_says_what_it_covers(command):
    command("run", bowl, "--max-evaluations", "4")
    ran = counts(command("run", bowl, "--max-evaluations", "7"))
    assert ran == "3 simulations (0 cancelled, 0 failed), 4 cached in this call; 7 simulations in all"
    assert counts(command("report", bowl)) == "7 simulations (0 cancelled, 0 failed) in all, over 2 calls"


def test_an_infeasible_answer_is_marked_everywhere(command):
    def sagging(a, b, eps):
        return {"cost": bowl(a, b, eps), "sag": 0.75}

    ran, reported = command("run", sagging, more=LIMIT), command("report", sagging, "--plot", "p.svg")
    assert re.search(r"iteration 1: cost \S+ \(infeasible by 0.5\)", ran)
    for text in (ran, reported):
        assert re.search(r"cost = \S+ \(infeasible\)", text)
        assert "output sag = 0.75 (above its limit 0.5)" in text
    assert "infeasible" in Path("p.svg").read_text()
    assert "infeasible by 0.5" in command("watch", sagging, "--once").splitlines()[1]


@pytest.mark.parametrize(("words", "verify"), [([], False), (["--verify"], True), (["--no-verify"], False)])
def test_verify_and_depends_on_reach_the_run(command, monkeypatch, here, words, verify):
    given = {}
    monkeypatch.setattr(
        run, "optimize_sync", lambda cost, **more: given.update(more) or agps.optimize_sync(cost, **more)
    )
    Path("tables").mkdir()
    command("run", bowl, *words, more='verify = false\ndepends_on = "tables"\n')
    assert (given["verify"], given["depends_on"]) == (verify, [here, here / "tables"])
