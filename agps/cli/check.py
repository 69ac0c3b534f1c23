"""Check a problem file, and try its start point from coarse to fine precision."""

import argparse
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from agps.api import optimize_sync
from agps.cli import problem_file
from agps.cli.advice import Probe, advise, suggest_aim
from agps.cli.exit_codes import Exit
from agps.cli.signals import interruptible
from agps.console.wording import duration_text, eps_text, printable
from agps.errors import EvaluationError
from agps.problem.constraints import OutputConstraint
from agps.problem.precision import Eps, Levels, Precision, Schedule, Setting
from agps.problem.variables import Variable

MAX_PROBES = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, help="a TOML problem file")
    parser.add_argument("--no-run", action="store_true", help="check the file only, and simulate nothing")


def main(options: argparse.Namespace) -> int:
    with interruptible(), problem_file.opened(options.problem) as problem:
        plan = problem.plan
        print(printable(f"{options.problem} is valid: {len(plan.space.names)} variables, {plan.space.dimension} free"))
        for warning in plan.warnings:
            print(f"warning: {printable(warning)}")
        if options.no_run:
            return Exit.SUCCESS
        worked = True
        tried: list[list[Probe]] = []
        for name, rule, ladder in _ladders(plan.schedule):
            print(f"\n{printable(name):>14} {'value':>20} {'change':>10} {'time':>9}")
            probes: list[Probe] = []
            for setting, eps in ladder:
                probes.append(_probe(problem, setting, eps))
                print(_row(probes), flush=True)
            print("", *advise(probes, rule), sep="\n")
            worked &= all(probe.error is None for probe in probes)
            tried.append(probes)
        if worked:
            print(*suggest_aim(tried), sep="\n")
    return Exit.SUCCESS if worked else Exit.SIMULATOR_FAILED


def _ladders(schedule: Schedule) -> Iterator[tuple[str, object, list[tuple[Eps, Eps]]]]:
    """For each knob, its settings and the whole ε that has each. The other knobs stay coarse, and so cheap."""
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


def _probe(problem: problem_file.ProblemFile, setting: Eps, eps: Eps) -> Probe:
    """A run with every variable fixed is one evaluation, with the file's own time-out and retries."""
    plan = problem.plan
    fixed = [_fixed(variable, value) for variable, value in zip(plan.space.variables, plan.start.x, strict=True)]
    shared = {name: value for name, value in problem.arguments.items() if name in ("timeout", "retries", "objective")}
    shared["constraints"] = [each for each in problem.arguments["constraints"] if isinstance(each, OutputConstraint)]
    try:
        result = optimize_sync(
            problem.evaluator, fixed, precision=None if eps is None else Levels([eps]), progress=False, **shared
        )
    except EvaluationError as error:
        return Probe(setting, math.nan, math.nan, str(error).partition(": ")[2])
    return Probe(setting, result.fun, result.history[-1].duration, None)


def _fixed(variable: Variable, value: float) -> Variable:
    return replace(variable, start=value, lower=value, upper=value)


def _row(probes: list[Probe]) -> str:
    probe = probes[-1]
    if probe.error is not None:
        return f"{eps_text(probe.eps):>14} failed: {printable(probe.error)}"
    earlier = [each.cost for each in probes[:-1] if each.error is None]
    change = f"{probe.cost - earlier[-1]:+.2e}" if earlier else ""
    return f"{eps_text(probe.eps):>14} {probe.cost:>20.12g} {change:>10} {duration_text(probe.seconds):>9}"
