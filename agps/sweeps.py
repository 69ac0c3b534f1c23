"""This module holds the ways to start a sweep, and the table that a sweep returns."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Never

import anyio
import anyio.to_thread

from agps.api import blocking
from agps.console import displayed, influence
from agps.console.picture import save_sweep_picture
from agps.evaluator import Evaluator
from agps.events import Evaluation, Event, RunStarted
from agps.optimization import OPTIONS, optimize
from agps.options import Option, Options, declared, documented, refuse_unknown
from agps.result import Result, html_of
from agps.runtime.callables import as_evaluator
from agps.runtime.sweep_run import SweepPlan, SweepRun
from agps.runtime.threads import detached
from agps.store.export import Rows, write_csv

if TYPE_CHECKING:
    from rich.console import Console


class SweepTable(list[Evaluation]):
    """A SweepTable lists one Evaluation for each point that has finished or failed, in the order of the points."""

    def __init__(self, evaluations: Iterable[Evaluation], start: RunStarted, result: Result) -> None:
        super().__init__(evaluations)
        self.start, self.status, self.message = start, result.status, result.message
        self.pass_rate: tuple[float, float, float] | None = None
        """This is a tolerance study's share of copies that pass at the final precision, and its 95% interval."""
        self.fine: list[Evaluation] = []
        """These are the runs at the final precision that a tolerance study has made."""
        self.pass_chances: list[float] = []
        """For each copy in a tolerance study, this is the chance that it meets the limits at the final precision."""
        self._result = result

    def rows(self) -> list[dict[str, Any]]:
        """Return the variables, eps and outputs of each point, by name. `pandas.DataFrame` takes them.

        Where names clash, the precision is called "precision", and an output "outputs.NAME".
        """
        names = {*self.start.names, *(name for each in self for name in each.outputs)}
        precision = "precision" if "eps" in names else "eps"
        return [
            {
                **self.start.named(each.x),
                precision: each.eps,
                **{"outputs." * (name in self.start.names) + name: value for name, value in each.outputs.items()},
            }
            for each in self
        ]

    def influence(self) -> dict[str, dict[str, float]]:
        """Return by output and variable the share of the output's variance that the variable explains by itself."""
        return influence.influence(self.start, influence.columns_of(self.start, self))

    def summary(self) -> str:
        """Describe each output's range, and which variables explain its variance."""
        return influence.summary(self.start, self)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw each output against each variable, as .png, .svg or .pdf. It needs matplotlib."""
        save_sweep_picture(self.start, [*self, *self.fine], Path(path))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table as `agps export` writes it, and as `known` reads it."""
        with open(path, "w", encoding="utf-8", newline="") as file:
            write_csv(rows_of(self), file)

    def _repr_html_(self) -> str | None:
        return html_of(self._result, [*self, *self.fine])


def rows_of(table: SweepTable) -> Rows:
    """Return what a sweep's CSV file holds."""
    chances = {each.x: chance for each, chance in zip(table, table.pass_chances, strict=False)}
    return Rows(table.start, [*table, *table.fine], chances)


@documented(OPTIONS)
async def sweep(
    cost: Callable[..., Any] | Evaluator,
    x0: Any,
    bounds: Any = None,
    constraints: Any = (),
    *,
    grid: Annotated[
        Mapping[str, Any] | None,
        Option("By variable, a list of its values, or a count that spans its bounds. The others stay at their start."),
    ] = None,
    sample: Annotated[
        int | None,
        Option(
            "How many points fill the feasible set. With a grid, they are repeated at each of its points.",
            elsewhere="n samples n_samples lhs",
        ),
    ] = None,
    eps: Annotated[
        Any, Option('The precision to simulate at, or "final". Default: the coarsest of `precision`.')
    ] = None,
    precision: Any = None,
    seed: Annotated[int, Option("Chooses the sample.")] = 0,
    workers: int | anyio.CapacityLimiter = 1,
    cache: str | os.PathLike[str] | None = None,
    max_evaluations: int | None = None,
    max_time: float | None = None,
    timeout: float | None = None,
    retries: int = 0,
    retry_failed: bool = False,
    callback: Callable[[Event], Any] | None = None,
    stop: anyio.Event | None = None,
    progress: "bool | Console | None" = None,
    verify: bool | None = None,
    depends_on: Iterable[str | os.PathLike[str]] = (),
    derived: Mapping[str, str | Callable[..., Any]] | None = None,
    points: Annotated[
        Any,
        Option("The points themselves: a table's path, a DataFrame, a list of dicts, or a row of values for each."),
    ] = None,
    cases: Any = None,
    derived_per_case: Mapping[str, str | Callable[..., Any]] | None = None,
    withheld: Iterable[str] = (),
    around: Annotated[
        Any, Option('The design to scatter, or else to simulate once: a result, a dict, or "best" in the cache.')
    ] = None,
    scatter: Annotated[
        Mapping[str, float | str] | None,
        Option('By variable, a standard deviation or a percentage such as "5%". It makes a tolerance study.'),
    ] = None,
    **unknown: Never,
) -> SweepTable:
    """Simulate a grid, a sample or a list of points at one precision, or scattered copies of one design.

    Raises:
        ProblemError: An argument is wrong, or the points are too many. Nothing was evaluated.
        EvaluationError: Every point failed.
        StoreError: The cache directory cannot be used.
    """
    given = dict(locals())
    refuse_unknown(sweep, unknown, OPTIONS | declared(sweep))
    evaluator, starts = as_evaluator(cost), []
    plan = await detached(lambda: SweepPlan(Options(optimize, given), grid, sample, eps, points, around, scatter))
    with displayed(progress) as display:

        def show(event: Event) -> None:
            if isinstance(event, RunStarted):
                starts.append(event)
            display(event)

        run = SweepRun(evaluator, plan, show)
        try:
            result = await run.execute(stop)
        except anyio.get_cancelled_exc_class() as interrupt:
            if starts and (so_far := vars(interrupt).get("result")):  # in a notebook
                vars(interrupt)["result"] = SweepTable(run.table(), starts[0], so_far)
            raise
    table = SweepTable(run.table(), starts[0], result)
    table.pass_rate, table.fine, table.pass_chances = run.pass_rate, run.table(finely=True), run.pass_chances
    return table


sweep_sync = blocking(sweep, lambda table: table.message)
