"""A study goes through any edits, stops, crashes and copies. Its answer stays right, and nothing is paid for twice.

For a long run: AGPS_EXAMPLES=300 pytest tests/store/test_edits.py --timeout 0
"""

import contextlib
import os
import shutil
import tempfile
import warnings
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

import agps
from tests.store.changing_study import ACCURACY, WAS, Problem, calls, logged

CASES, MESHES = {"north": 0.2, "east": 1.0, "south": 0.6}, {"coarse.txt": 0.1, "medium.txt": 0.03, "fine.txt": 0.01}
EDITS = ["variable", "order", "choice", "case", "load", "mesh", "level", "share", "formula", "bound", "limit", "model"]
EDITS += ["budget", "copy", "index"]


class ChangingStudy(RuleBasedStateMachine):
    @initialize(
        form=st.sampled_from(["function", "program", "hand"]),
        goal=st.sampled_from(["cost", "fit", "mean"]),
        features=st.lists(st.booleans(), min_size=4, max_size=4),
        ending=st.sampled_from(["finish", "stop"]),
    )
    def begin(self, form, goal, features, ending):
        self.stack = contextlib.ExitStack()
        folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory()), "project")
        folder.mkdir()
        self.stack.enter_context(contextlib.chdir(folder))
        Path("../calls.log").touch()
        has_choices, has_cases, has_levels, has_a_limit = features
        woods, shares = ["oak", "ash"] * has_choices, {"north": 0.5, "east": 0.25} if has_cases else {}
        meshes, limit = [*MESHES][:2] * has_levels, 1.5 if has_a_limit else None
        self.problem = Problem(form, goal, ["a", "b"], woods, shares, meshes, limit)
        for name, number in {
            **{f"{case}.txt": load for case, load in CASES.items()},
            **MESHES,
            "offset.txt": 0,
        }.items():
            self.problem.write(name, number)
        self.cache, self.paid, self.slips, self.asked = Path("0.agps"), set(), {}, {}
        self.may_check_again = False
        self.go_on([], ending, 8)

    def teardown(self):
        if hasattr(self, "stack"):
            self.stack.close()

    @rule(
        edits=st.lists(st.tuples(st.sampled_from(EDITS), st.integers(0, 2)), max_size=2),
        ending=st.sampled_from(["finish", "finish", "stop", "crash"]),
        after=st.integers(1, 15),
    )
    def go_on(self, edits, ending, after):
        for name, choice in edits:
            getattr(self, f"edit_{name}")(self.problem, choice)
        first = len(calls())
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", agps.AgpsWarning)
            run = self.measure if self.problem.form == "hand" else self.simulate
            result, checks = run(ending, after)
        self.said = [str(each.message) for each in caught]
        self.check_the_bill(calls()[first:], checks, is_edited=bool(edits) or self.may_check_again)
        self.may_check_again = bool(checks) and ending == "crash"  # it may have come before the verdict was saved
        if ending == "finish":
            self.check_the_answer(result)

    def simulate(self, ending, after):
        """The result, and how many simulations came before the run began."""
        problem, first, marks = self.problem, len(calls()), []

        def watch(event):
            if isinstance(event, agps.events.RunStarted):
                marks.append(len(calls()) - first)
            is_due = ending != "finish" and len(calls()) - first - marks[0] >= after and hasattr(event, "evaluation")
            if is_due and ending == "crash" and len(marks) == 1:
                marks.append(shutil.copytree(self.cache, Path("crashed.agps")))
            return is_due

        result = agps.optimize_sync(
            problem.evaluator, problem.variables, cache=self.cache, callback=watch, **problem.options
        )
        if marks[1:]:
            shutil.rmtree(self.cache)
            marks[1].rename(self.cache)
        return result, marks[0]

    def measure(self, ending, after):
        """A stop leaves requests pending. In place of a crash there is a slip, which the next call corrects."""
        problem, count = self.problem, 0
        with agps.Study(problem.variables, cache=self.cache, **problem.options) as study:
            for id, outputs in self.slips.items():
                with contextlib.suppress(agps.ProblemError):  # its case or file has gone
                    study.correct(id, outputs)
                    assert id not in [each.id for each in study.pending]
            while not study.done and (ending == "finish" or count < after):
                for request in study.pending or study.ask(3):
                    case = {"loads": request.case["loads"]} if request.case else {}
                    outputs = logged(**request.variables, **case, eps=request.eps or "", seed=request.seed or 0)
                    if (count := count + 1) == after and ending == "crash":
                        self.slips[request.id] = outputs
                        outputs = outputs | {"loss": outputs["loss"] - 9, "miss": 0.0}
                    study.tell(request.id, outputs)
            study.ask(2)
            return study.result, 0

    def check_the_bill(self, simulated, checks, is_edited):
        """A check is two points in each case, for each of the few stored simulations that this one may be."""
        assert checks <= is_edited * 3 * 2 * max(len(self.problem.shares), 1), self.said
        repeated = []
        for at, inputs in enumerate(simulated):
            repeated += [inputs] * (at >= checks and inputs in self.paid)
            self.paid.add(inputs)
        checks_its_seed = self.problem.goal == "mean" and self.problem.form != "hand"
        assert len(repeated) <= checks_its_seed, (repeated, self.said)

    def check_the_answer(self, result):
        problem = self.problem
        cost, size = problem.true_outputs(result.variables, result.eps)
        assert all(-1 <= result.variables[name] <= problem.upper for name in problem.names)
        if problem.goal == "mean":
            assert result.interval or result.caveats
            assert result.fun == pytest.approx(cost, abs=0.1 * (sum(problem.shares.values()) or 1)) or result.caveats
            if result.interval:
                assert result.intervals["report"] == pytest.approx([problem.factor * each for each in result.interval])
            return
        assert result.fun == pytest.approx(cost, abs=1e-9), self.said
        assert result.eps == (problem.meshes[-1] if problem.meshes else None)
        assert result.success, result.message
        assert size <= (problem.limit or size) + 1e-9
        assert cost < problem.least() + 2 * ACCURACY or result.caveats, result.message
        assert result.outputs["report"] == pytest.approx(
            problem.factor * (result.variables["a"] if result.fit else result.fun)
        )
        if result.fit and result.fit.standard_errors["a"] < 9:
            error = problem.factor * result.fit.standard_errors["a"]
            assert result.fit.output_errors["report"] == pytest.approx(error, rel=0.1), result.message

    def edit_variable(self, problem, choice):
        for name in [name for name in WAS if name not in problem.names][:1]:
            problem.names.insert(choice, name)

    def edit_order(self, problem, choice):
        problem.names.reverse()

    def edit_choice(self, problem, choice):
        if problem.woods and "elm" not in problem.woods:
            problem.woods.insert(choice, "elm")
        else:
            problem.woods.reverse()

    def edit_case(self, problem, choice):
        name = [*CASES][choice]
        if name in problem.shares and len(problem.shares) > 1:
            del problem.shares[name]
        elif problem.shares:
            problem.shares[name] = 0.5

    def edit_load(self, problem, choice):
        """Every second edit of a file undoes the one before."""
        name = [*CASES][choice]
        problem.write(f"{name}.txt", CASES[name] + 0.5 * (problem.files[f"{name}.txt"] == CASES[name]))

    def edit_mesh(self, problem, choice):
        name = [*MESHES][choice]
        problem.write(name, MESHES[name] * (2 if problem.files[name] == MESHES[name] else 1))

    def edit_level(self, problem, choice):
        problem.meshes = problem.meshes and [*MESHES][: 5 - len(problem.meshes)]

    def edit_share(self, problem, choice):
        for name in [*problem.shares][:1]:
            problem.shares[name] += 0.25

    def edit_formula(self, problem, choice):
        problem.factor *= 10

    def edit_bound(self, problem, choice):
        problem.upper = [2.0, 3.0, 4.0][choice]

    def edit_limit(self, problem, choice):
        problem.limit = [None, 1.0, 1.5][choice]

    def edit_model(self, problem, choice):
        """Nothing tells agps that a rig has changed."""
        if problem.form != "hand":
            problem.write("offset.txt", problem.files["offset.txt"] + 0.125)

    def edit_budget(self, problem, choice):
        problem.budget += 30

    def edit_copy(self, problem, choice):
        old, self.cache = self.cache, Path(f"{int(self.cache.stem) + 1}.agps")
        shutil.copytree(old, self.cache, copy_function=shutil.copy)
        for date, path in enumerate(sorted(self.cache.glob("runs/*"), reverse=bool(choice))):
            os.utime(path, (1e9 + date, 1e9 + date))

    def edit_index(self, problem, choice):
        shutil.rmtree(self.cache / "index", ignore_errors=True)


@pytest.mark.slow
def test_a_study_that_keeps_changing_stays_right_and_repeats_nothing():
    examples = int(os.environ.get("AGPS_EXAMPLES", 20))
    quick = settings(
        max_examples=examples,
        stateful_step_count=6,
        deadline=None,
        database=None,
        phases=[Phase.generate],  # a run takes too long for shrinking
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(int(os.environ.get("AGPS_SEED", examples)))(ChangingStudy), settings=quick)
