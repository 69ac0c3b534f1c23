"""A journal's records are a run's events, and the other kinds that resuming needs. See docs/storage.md."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from agps.events import (
    Evaluation,
    EvaluationCorrected,
    EvaluationEnded,
    EvaluationStarted,
    EvaluationWaiting,
    Event,
    FrontMark,
    Iteration,
    Notice,
    OptimumMark,
    PointJoined,
    RunEnded,
    RunStarted,
    WorkersChanged,
)
from agps.outputs import Outputs
from agps.problem.goals.fit import Fit
from agps.store.arrays import Shelf, outputs_from_json, outputs_to_json

FORMAT = 4  # each format has only added fields and records, so the earlier ones read as they are


@dataclass(frozen=True, slots=True)
class Opened:
    """Opened is the first record of each call."""

    format: int
    fingerprint: Mapping[str, str]


@dataclass(frozen=True, slots=True)
class Took:
    """The search was told the outcome of this evaluation."""

    number: int
    late: bool = False  # it had stopped asking for it


@dataclass(frozen=True, slots=True)
class Abandoned:
    """The evaluator has ended what an earlier call left in flight."""

    id: str


@dataclass(frozen=True, slots=True)
class Rejoined:
    """The search left the recorded path, and went on from this point."""

    x: tuple[float, ...]
    mesh_size: float
    taught: Sequence[int] = ()  # after a Restart: the numbers of the evaluations that it began with


@dataclass(frozen=True, slots=True)
class Restart:
    """What the search was told is wrong or incomplete, so a new search is to begin with all the results."""


@dataclass(frozen=True, slots=True)
class Restaffed:
    """The search's last step is to be taken again with more workers, so that it offers more points."""

    workers: int


@dataclass(frozen=True, slots=True)
class WoundUp:
    """The search was told to confirm its answer, since time or budget was running out."""


@dataclass(frozen=True, slots=True)
class Taught:
    """The search began with these earlier results, each as x, eps and outputs. They may be wrong."""

    results: Sequence[tuple[tuple[float, ...], Any, Outputs]] = ()
    known: str = ""  # a digest of those that the user gave


Record = Event | Opened | Took | Abandoned | Rejoined | Restart | Restaffed | WoundUp | Taught

KINDS: dict[str, type[Record]] = {
    "opened": Opened,
    "run_started": RunStarted,
    "evaluation_started": EvaluationStarted,
    "evaluation_waiting": EvaluationWaiting,
    "evaluation_ended": EvaluationEnded,
    "evaluation_corrected": EvaluationCorrected,
    "point_joined": PointJoined,
    "workers_changed": WorkersChanged,
    "abandoned": Abandoned,
    "took": Took,
    "rejoined": Rejoined,
    "restart": Restart,
    "restaffed": Restaffed,
    "wound_up": WoundUp,
    "taught": Taught,
    "iteration": Iteration,
    "notice": Notice,
    "run_ended": RunEnded,
}
_NAMES = {kind: name for name, kind in KINDS.items()}
_FIELDS = {kind: [field.name for field in fields(kind)] for kind in (*KINDS.values(), Evaluation)}
_LEFT_OUT_IF_EMPTY = {"points", "objectives", "front", "derived", "choices", "fit", "taught"}
_LEFT_OUT_IF_EMPTY |= {"case", "settings", "cases", "governing_cases", "seed", "confidence", "intervals", "late"}
_LEFT_OUT_IF_EMPTY |= {"max_work", "work", "optima", "unseen", "limit_prices", "precision_errors", "pass_rate"}


def to_json(record: Record) -> dict[str, Any]:
    values = _values(record)
    if isinstance(record, EvaluationEnded | EvaluationCorrected | PointJoined):
        values |= _values(values.pop("evaluation"))
    if isinstance(record, Taught):
        values["results"] = [(x, eps, outputs_to_json(outputs)) for x, eps, outputs in record.results]
    if "outputs" in values:
        values["outputs"] = outputs_to_json(values["outputs"])
    if values.get("fit"):
        values["fit"] = values["fit"].to_json()
    for name in _LEFT_OUT_IF_EMPTY & values.keys():
        if not values[name]:
            del values[name]
    return {"kind": _NAMES[type(record)], **values}


def from_json(values: dict[str, Any], shelf: Shelf) -> Record | None:
    """Rebuild a record from its JSON, or return None for a kind that a later release added within this format."""
    kind = KINDS.get(values["kind"])
    for name in values.keys() & {"x", "x0", "lower", "upper", "pass_rate"}:
        values[name] = tuple(map(float, values[name]))
    for name in values.keys() & {"cost", "violation", "max_time", "max_work", "left_to_gain", "precision_error"}:
        values[name] = None if values[name] is None else float(values[name])
    if "outputs" in values:
        values["outputs"] = outputs_from_json(values["outputs"], shelf)
    for name in values.keys() & {"objectives", "names", "log", "whole", "caveats", "derived", "choices", "cases"}:
        values[name] = tuple(tuple(each) if isinstance(each, list) else each for each in values[name])
    if "fit" in values:
        values["fit"] = Fit.from_json(values["fit"])
    if "limits" in values:
        values["limits"] = tuple((name, float(lower), float(upper)) for name, lower, upper in values["limits"])
    if "intervals" in values:
        values["intervals"] = {name: tuple(map(float, ends)) for name, ends in values["intervals"].items()}
    for name in values.keys() & {"limit_prices", "precision_errors"}:
        values[name] = {output: float(value) for output, value in values[name].items()}
    if "front" in values:
        values["front"] = tuple(FrontMark(tuple(x), tuple(objectives)) for x, objectives in values["front"])
    if kind is RunEnded and "optima" in values:
        values["optima"] = tuple(OptimumMark(tuple(x), *rest) for x, *rest in values["optima"])
    if kind is Taught:
        values["results"] = [(tuple(x), eps, outputs_from_json(each, shelf)) for x, eps, each in values["results"]]
    if kind in (EvaluationEnded, EvaluationCorrected, PointJoined):
        values["evaluation"] = _build(Evaluation, values)
    record: Record | None = _build(kind, values) if kind else None
    return record


def _values(record: Record | Evaluation) -> dict[str, Any]:
    return {name: getattr(record, name) for name in _FIELDS[type(record)]}


def _build(kind: Any, values: dict[str, Any]) -> Any:
    return kind(**{name: values[name] for name in _FIELDS[kind] if name in values})
