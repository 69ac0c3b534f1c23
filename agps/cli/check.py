"""Check a problem file, and try its start point from coarse to fine precision."""

import argparse
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from agps.cli import problem_file
from agps.cli.advice import Probe, advise, compare_repeat, compare_seeds, suggest_aim, watched
from agps.cli.gradient_check import check_gradients
from agps.cli.messages import Exit
from agps.cli.probes import Prober, probing
from agps.cli.showing import cases_read, data_read, shown, suggest_accuracy
from agps.cli.signals import Interrupted, interruptible
from agps.console.wording import cause_of, counted, duration_text, eps_text, one_line, printable
from agps.problem.goals.trade_off import TradeOff
from agps.problem.precision import Eps, Levels, Precision, Schedule, Setting
from agps.problem.replications import LARGEST_SEED

MAX_PROBES = 12
FRONT_ACCURACY = "A front's accuracy is a share of each objective's range; 1% will do for a picture.", 'accuracy = "1%"'


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, help="a TOML problem file")
    parser.add_argument("--no-run", action="store_true", help="check the file only, and simulate nothing")
    parser.add_argument("--full", action="store_true", help="show long templates and outputs whole")


def main(options: argparse.Namespace) -> int:
    try:
        with interruptible(), problem_file.opened(options.problem) as problem:
            plan = problem.plan
            variables = counted(len(plan.space.names), "variable")
            print(printable(f"{options.problem} is valid: {variables}, {plan.space.dimension} free"))
            for line in [*cases_read(plan), *data_read(plan.goal.fit)]:
                print(line)
            for warning in plan.warnings:
                print(f"warning: {printable(warning)}")
            if options.no_run:
                return Exit.SUCCESS
            with probing(problem) as probe:
                works = _try_precisions(problem, probe, options.full)
                works = works and (not plan.gradients or check_gradients(plan, probe))
                return Exit.SUCCESS if works else Exit.SIMULATOR_FAILED
    except Interrupted as interrupt:
        return interrupt.exit_code


def _try_precisions(problem: problem_file.ProblemFile, probe: Prober, full: bool) -> bool:
    """Simulate the start at each precision, print the table and the advice, and tell whether every run worked."""
    goal, names = problem.plan.goal, watched(problem.plan.goal)
    columns = "".join(f" {one_line(name):>20} {'change':>10}" for name in names)
    tried: list[list[Probe]] = []
    causes: set[str] = set()
    warm = explained = False
    seed = problem.plan.start.seed
    for knob, rule, ladder in _ladders(problem.plan.schedule):
        probes: list[Probe] = []
        remarks: list[str] = []
        for setting, eps in ladder:
            outcome = probe(setting, eps, not explained, seed)
            if account := [] if explained else list(shown(outcome, problem, full)):
                at = "" if eps is None else f", at eps {eps_text(eps)}"
                print(
                    f"\nThe start{at}. See that each number is the one that you mean.", *account, sep="\n", flush=True
                )
                explained = True
            if not warm and outcome.error is None and (seed or (setting, eps) != ladder[-1]):
                warm, first, outcome = True, outcome, probe(setting, eps, False, seed)
                remarks += [] if outcome.error else compare_repeat(first.judged(goal), outcome.judged(goal), goal, seed)
                if (
                    seed
                    and not outcome.error
                    and not (other := probe(setting, eps, False, seed % LARGEST_SEED + 1)).error
                ):
                    remarks.append(compare_seeds(outcome.judged(goal), other.judged(goal), goal))
            if account or not probes:
                print(f"\n{one_line(knob):>14}{columns} {'time':>9}")
            probes.append(outcome.judged(goal))
            print(
                f"{eps_text(setting):>14}",
                _failure(outcome.error, causes) if outcome.error else _row(probes, names),
                flush=True,
            )
        print("", *remarks, *advise(probes, rule, goal), sep="\n")
        tried.append(probes)
    if not (causes or seed):
        given = suggest_accuracy(goal.fit) if goal.fit else FRONT_ACCURACY if isinstance(goal, TradeOff) else None
        for line in suggest_aim(tried, goal.objective, given):
            print(line)
    return not causes


def _ladders(schedule: Schedule) -> Iterator[tuple[str, object, list[tuple[Eps, Eps]]]]:
    """Yield each precision's name, rule, and pairs of a setting and its whole ε, in which the others stay coarse."""
    if not isinstance(schedule.given, dict):
        yield "eps", schedule.given, [(setting, setting) for setting in _settings(schedule.given)]
        return
    for name, rule in schedule.given.items():
        yield name, rule, [(setting, schedule.first.value | {name: setting}) for setting in _settings(rule)]


def _settings(rule: object) -> list[Eps]:
    if isinstance(rule, Levels):
        return list(rule.levels)
    if not isinstance(rule, Precision):
        return [rule]
    steps = min(max(round(math.log10(rule.initial / rule.final)), 3), MAX_PROBES)
    between = (float(f"{rule.initial * (rule.final / rule.initial) ** (i / steps):.3g}") for i in range(1, steps))
    return [setting.value for setting in dict.fromkeys(map(Setting.of, [rule.initial, *between, rule.final]))]


def _failure(error: str, causes: set[str]) -> str:
    known = cause_of(error) in causes
    causes.add(cause_of(error))
    return "failed in the same way" if known else f"failed: {printable(error)}"


def _row(probes: Sequence[Probe], names: Sequence[str]) -> str:
    *earlier, latest = (probe for probe in probes if probe.error is None)
    cells = []
    for name in names:
        change = f"{latest.outputs[name] - earlier[-1].outputs[name]:+.2e}" if earlier else ""
        cells.append(f"{latest.outputs[name]:>20.12g} {change:>10}")
    return f"{' '.join(cells)} {duration_text(latest.seconds):>9}"
