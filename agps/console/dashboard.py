"""This module draws a frame of the live display. All text from outside goes in as Text, and so is never markup."""

import math
import re
from collections.abc import Callable, Sequence
from itertools import groupby, islice, zip_longest
from typing import TypeVar

from rich.cells import cell_len
from rich.text import Text

from agps.console.front_text import front_line, front_plots
from agps.console.plot import cost_plot
from agps.console.view import RunView
from agps.console.wording import counted, duration_text, eps_text, estimates_text, one_line, value_text
from agps.events import EvaluationStarted, RunStarted

T = TypeVar("T")
MOST_ELEMENTS = 6  # of an array, that each get a row


def dashboard(view: RunView, date: float, width: int, height: int, ascii_only: bool) -> list[Text]:
    """Draw the display in at most `height` lines, of at most `width` cells."""
    if view.run is None:
        return [Text("agps: starting", "dim")]
    frame = _Frame(view, view.run, date, ascii_only)
    head, trouble = frame.head(width), frame.trouble(3 if height < 35 else 6)
    room = height - len(head) - len(trouble)
    plot_height = min(room * 2 // 5, 16) if len(view.curve) > 1 and width >= 40 and room >= 10 else 0
    plot = cost_plot(view.curve, width, plot_height, ascii_only) if plot_height else []
    if plot_height and view.leader and view.leader.front:
        plot = front_plots(view.run, view.leader, width, plot_height, ascii_only)
    lines = [*head, *plot, *frame.panels(width, room - plot_height), *trouble]
    return [_fit(line, width, ascii_only) for line in lines[:height]]


class _Frame:
    def __init__(self, view: RunView, run: RunStarted, date: float, ascii_only: bool) -> None:
        self._view, self._run, self._ascii_only = view, run, ascii_only
        self._now = view.time if view.end or view.dead else max(view.time, date - run.date)
        self._full, self._empty, self._knob = "#-o" if ascii_only else "━─●"

    def head(self, width: int) -> list[Text]:
        view, run = self._view, self._run
        if view.end:
            state = view.end.status.replace("_", " "), "bold green" if view.end.success else "bold yellow"
        else:
            state = ("dead: run it again to resume", "bold red") if view.dead else ("running", "bold cyan")
        limit = f" of {duration_text(run.max_time)}" if run.max_time and math.isfinite(run.max_time) else ""
        stage = f"eps {eps_text(run.final_eps)}" if run.points else f"iteration {view.iterations}"
        stage += f", {counted(len(run.cases), 'case')}" * bool(run.cases)
        title = f"  {one_line(run.method)}, {stage}, {duration_text(self._now)}{limit}{view.time_left_text(', ')}"
        best = Text(view.swept_text(), "bold") if run.points else Text("waiting for the first iteration", "dim")
        if leader := view.leader:
            best = Text.assemble(f"best {one_line(run.objective)} ", (f"{leader.cost:.10g}", "bold"))
            if run.confidence:
                kind = "mean" if view.end and view.end.intervals else "estimated mean"
                best = Text.assemble(f"{kind} {one_line(run.objective)} ", (f"{leader.cost:.6g}", "bold"))
                best.append(view.interval(run.objective))
            best = Text(front_line(run, leader), "bold") if leader.front else best
            best.append(f"   infeasible by {view.violation:.3g}" if view.violation else "", "bold yellow")
            best.append(f"   eps {eps_text(leader.eps)}")
            if view.best and not run.objectives:
                best.append(f"   mesh {view.best.mesh_size:.3g}")
        bar = max(4, min(30, (width - 60) // 2))
        bars = Text.assemble("progress ", self._bar(view.progress, bar), f" {view.progress:.0%}")
        for label, spent, most in ("budget", view.spent, run.max_evaluations), ("work", view.work, run.max_work):
            if most and math.isfinite(most):
                parts = f"   {label} ", self._bar(spent / most, bar), f" {spent:.0f}/{most:.10g}"
                bars.append_text(Text.assemble(*parts))
        return [
            Text.assemble(("agps ", "bold"), state, title),
            best,
            *self._estimates(),
            *map(Text, filter(None, [view.optima_text()])),
            Text(view.counts_text()),
            bars,
        ]

    def _estimates(self) -> list[Text]:
        leader, accuracy = self._view.leader, self._run.accuracy
        text = estimates_text(leader.left_to_gain, leader.precision_error) if leader else ""
        return (
            [Text.assemble(text, (f"   accuracy {one_line(str(accuracy))}" if accuracy else "", "dim"))] if text else []
        )

    def panels(self, width: int, height: int) -> list[Text]:
        """Draw the variables on the left, and the workers and precisions on the right."""
        view, left_width = self._view, min(width // 2 - 1, 60)
        levels_height = min(len(view.spending) + 1, max(height // 2, height - 1 - self._view.workers))
        idle = view.end or view.dead
        right = [] if idle else self._workers(height - levels_height)
        right += self._levels(height if idle else levels_height)
        rows = zip_longest(self._variables(left_width, height), right, fillvalue=Text())
        return [Text.assemble(_fit(a, left_width, self._ascii_only, pad=True), "  ", b) for a, b in rows]

    def trouble(self, height: int) -> list[Text]:
        view = self._view
        lines = [Text(one_line(view.last_word))] if view.last_word else []
        lines += [Text.assemble(("note ", "yellow"), one_line(notice)) for notice in view.notices[-1:]]
        for failures in reversed(view.failures):
            lines.append(Text.assemble((f"{failures.label} ", "red"), one_line(failures.latest.error or "")))
        return lines[:height]

    def _variables(self, width: int, height: int) -> list[Text]:
        run, leader = self._run, self._view.leader
        groups = _arrays_joined(run)
        name_width = min(max(cell_len(one_line(name)) for name, _ in groups), width // 3)

        def row(group: tuple[str, list[int]]) -> Text:
            label, (index, *others) = group
            name = _fit(Text(one_line(label)), name_width, self._ascii_only, pad=True)
            if leader is None:
                return name
            if others:
                return Text.assemble(name, self._profile([leader.x[at] for at in group[1]], width - name_width))
            if run.choices and run.choices[index]:  # they have no order, and so no gauge
                return Text.assemble(name, f" {value_text(run.choices[index][int(leader.x[index])]):>12}")
            places = leader.x[index], run.lower[index], run.upper[index]
            if run.log and run.log[index]:
                places = _decades(places[0]), _decades(places[1]), _decades(places[2])
            gauge = self._gauge(*places, width - name_width - 14)
            return Text.assemble(name, f" {leader.x[index]:>12.6g} ", gauge)

        return _panel("variables", groups, row, height)

    def _workers(self, height: int) -> list[Text]:
        def row(job: EvaluationStarted) -> Text:
            named = islice(self._run.named(job.x).items(), 20)
            point = (" ".join(f"{one_line(name)}={value_text(value, 4)}" for name, value in named), "dim")
            if reason := self._view.waiting.get(job.number):
                point = f"waiting for {one_line(reason)}", "yellow"
            case = f"{one_line(job.case)} " if job.case else ""
            return Text.assemble(f"{duration_text(self._now - job.time):>8} {eps_text(job.eps):>9} {case}", point)

        running = list(self._view.running.values())
        lines = _panel(self._view.workers_text(), running, row, height)
        return lines + [Text()] * (min(height, self._view.workers + 1) - len(lines))  # so that what follows stays put

    def _levels(self, height: int) -> list[Text]:
        spending = self._view.spending
        total = sum(each.seconds for each in spending.values()) or 1.0

        def row(eps: str) -> Text:
            each = spending[eps]
            mean = duration_text(each.mean) if each.finished else "-"
            label = _fit(Text(f"{eps:>10}"), 14, self._ascii_only)
            return Text.assemble(label, f" {each.runs:>6} {mean:>9} {each.seconds / total:>6.0%}")

        return _panel(f"{'eps':>10} {'runs':>6} {'each':>9} {'share':>6}", list(reversed(spending)), row, height)

    def _bar(self, share: float, width: int) -> Text:
        filled = round(min(share, 1) * width)
        return Text.assemble((self._full * filled, "green"), (self._empty * (width - filled), "dim"))

    def _profile(self, values: Sequence[float], width: int) -> Text:
        """Draw an array as its range, and a bar for each element, or for as many evenly spread ones as fit."""
        low, high, bars = min(values), max(values), "_.-=+*#@" if self._ascii_only else "▁▂▃▄▅▆▇█"
        span = f" {low:.4g} to {high:.4g} "
        count = min(len(values), width - len(span))
        shares = ((values[at * len(values) // count] - low) / (high - low or 1) for at in range(count))
        return Text.assemble(span, ("".join(bars[round(share * (len(bars) - 1))] for share in shares), "cyan"))

    def _gauge(self, value: float, lower: float, upper: float, width: int) -> Text:
        if lower == upper:
            return Text("fixed", "dim")
        on_bound = value in (lower, upper)
        if math.isinf(upper - lower) or width < 5:
            return Text("on its bound" if on_bound else "", "yellow")
        place = round((value - lower) / (upper - lower) * (width - 3))
        before, after = "[" + self._empty * place, self._empty * (width - 3 - place) + "]"
        return Text.assemble((before, "dim"), (self._knob, "yellow" if on_bound else "cyan"), (after, "dim"))


def _arrays_joined(run: RunStarted) -> list[tuple[str, list[int]]]:
    """Return the label and the variables of each row. An array that would crowd the panel has one row."""
    rows = []
    for stem, group in groupby(range(len(run.names)), lambda at: re.sub(r"\[\d+\]$", "", run.names[at])):
        places = list(group)
        is_long = len(places) > MOST_ELEMENTS and not (run.choices and run.choices[places[0]])
        rows += [(f"{stem}[:]", places)] if is_long else [(run.names[at], [at]) for at in places]
    return rows


def _decades(value: float) -> float:
    return math.log10(value) if value > 0 else -math.inf


def _panel(title: str, items: Sequence[T], row: Callable[[T], Text], height: int) -> list[Text]:
    shown = len(items) if len(items) < height else max(height - 2, 0)
    more = [Text(f"and {len(items) - shown} more", "dim")] * (shown < len(items))
    return [Text(title, "bold"), *map(row, items[:shown]), *more][: max(height, 0)]


def _fit(line: Text, width: int, ascii_only: bool, pad: bool = False) -> Text:
    line = line.copy()
    if ascii_only:
        line.plain = line.plain.encode("ascii", "replace").decode()
    line.truncate(width, overflow="crop" if ascii_only else "ellipsis", pad=pad)
    line.no_wrap = True
    return line
