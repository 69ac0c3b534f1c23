"""This module holds the goal with several objectives. Where one number must stand for a point, it is the first."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from agps.errors import ProblemError
from agps.outputs import Outputs
from agps.problem.aim import Aim
from agps.problem.goals.derived import Derived
from agps.problem.goals.goal import Goal, OutputLimit
from agps.problem.goals.kinks import SMOOTH, Gaps
from agps.problem.reading import checks

MOST_OBJECTIVES = 4
FRONT_SIZE, LARGEST_FRONT = 15, 50
ACCURACY = 0.003  # of each objective's range on the front, if none is given


@dataclass(frozen=True)
class TradeOff(Goal):
    others: Sequence[Goal] = ()  # one for each further objective, without limits
    front_size: int = FRONT_SIZE

    @cached_property
    def objectives(self) -> tuple[tuple[str, bool], ...]:
        return tuple((each.objective, each.maximize) for each in (self, *self.others))

    @property
    def outputs(self) -> set[str]:
        return super().outputs | {name for name, _ in self.objectives}

    def check(self, outputs: Outputs) -> None:
        super().check(outputs)
        for other in self.others:
            other.check(outputs)

    def terms(self, outputs: Outputs) -> list[float]:
        """Return each objective as something to minimize, then each limit's excess."""
        costs = [each.cost(outputs) for each in (self, *self.others)]
        return costs + [limit.excess(outputs) for limit in self.limits]

    def gaps(self, outputs: Outputs, inputs: Mapping[str, Any]) -> list[Gaps]:
        """Return the gaps of the pieces of each objective and each limit's excess, or [] if all are smooth."""
        first, *limits = super().gaps(outputs, inputs) or [SMOOTH] * (1 + len(self.limits))
        gaps = [first, *((other.gaps(outputs, inputs) or [SMOOTH])[0] for other in self.others), *limits]
        return gaps if any(each is not SMOOTH for each in gaps) else []

    def check_options(self, method: str, target: float | None, aim: Aim) -> None:
        if method != "model":
            raise ProblemError(f"method is {method!r}, but a front is found by a search of its own; leave method out")
        if target is not None:
            raise ProblemError(
                "target is one number, but there are several objectives; leave it out, and limit any objective with "
                "a constraint on that output"
            )
        if aim.accuracy and not aim.accuracy.relative:
            raise ProblemError(
                f"accuracy is {aim.accuracy}, but each objective has its own units; give a percentage of their ranges "
                'on the front, such as "1%"'
            )


def share_of(aim: Aim) -> float:
    """Return the accuracy of a front, as a share of each objective's range."""
    return aim.accuracy.of(1.0) if aim.accuracy else ACCURACY


def read_goal(objective: Any, maximize: Any, front_size: Any, limits: Sequence[OutputLimit], derived: Derived) -> Goal:
    """Return a Goal for one objective, even if it is given in a list, or a TradeOff for several."""
    names = _listed("objective", objective) or [objective]
    flags = _listed("maximize", maximize) or [maximize] * len(names)
    if len(flags) != len(names):
        raise ProblemError(
            f"maximize is {checks.shown(maximize)}, but objective is {checks.shown(objective)}; give one true or "
            "false for all, or one for each objective"
        )
    if len(names) == 1:
        if checks.whole("front_size", front_size, least=1) != FRONT_SIZE:
            raise ProblemError(
                f'front_size is {front_size}, but one objective has no front; list several, as in ["mass", "sag"]'
            )
        return Goal(names[0], flags[0], limits, derived)
    if len(names) > MOST_OBJECTIVES:
        raise ProblemError(
            f"objective has {len(names)} entries; give at most {MOST_OBJECTIVES}, and put limits on the other outputs"
        )
    for index, name in enumerate(names):
        if checks.text(f"objective[{index}]", name) in names[:index]:
            raise ProblemError(f"objective has {name!r} twice; give each output once")
    others = tuple(Goal(name, flag, (), derived) for name, flag in zip(names[1:], flags[1:], strict=True))
    size = checks.whole("front_size", front_size, least=len(names), most=LARGEST_FRONT)
    return TradeOff(names[0], flags[0], limits, derived, others=others, front_size=size)


def _listed(name: str, given: Any) -> list[Any]:
    """Return the entries of a list, or [] if the value is no list."""
    is_list = isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0
    if is_list and not len(given):
        raise ProblemError(f"{name} is empty; give an entry for each objective")
    return checks.sequence(name, given, "a list") if is_list else []
