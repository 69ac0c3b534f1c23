"""This module writes a run's report as HTML, for a notebook or a self-contained file. The template escapes all text."""

import math
import statistics
import time
from collections.abc import Iterator, Mapping, Sequence
from importlib import resources, util
from itertools import compress
from typing import Any, NamedTuple

from agps.console import influence, picture
from agps.console.answer_pictures import draw_cases, draw_interval, draw_surroundings
from agps.console.fit_text import fit_lines
from agps.console.report import UNFINISHED, spending_rows, spending_texts, troubles
from agps.console.view import RunView
from agps.console.wording import (
    MOST_SHOWN,
    brief,
    eps_text,
    of_the_point,
    one_line,
    printable,
    rounded,
    value_text,
)
from agps.events import Evaluation, RunStarted
from agps.outputs import Outputs, extremes_of, numbers_of, sizes_of

MOST_ROWS = 30  # of a sweep, half from each end
UNCORRECTED = (
    "These ranges and the pale marks are from the coarse precision. The dark marks are the runs at the final one. "
    "They go mostly to copies near a limit, so their share within the limits is not the pass rate."
)
Table = tuple[Sequence[str], Sequence[Sequence[str]]]  # the header and the rows, whose first cells are their labels


class Section(NamedTuple):
    title: str
    texts: Sequence[str] = ()
    tables: Sequence[Table] = ()
    picture: str = ""  # SVG in base 64


def page(view: RunView, points: Sequence[Evaluation], state: str = "ended", is_a_file: bool = False) -> str:
    """Return the report of the run in the view. `points` has its evaluations, or with cases those of whole points."""
    import jinja2

    run, end = view.run, view.end
    assert run is not None
    sections = [*(_of_a_sweep if run.points else _of_a_search)(run, view, points), _work(run, view)]
    if not util.find_spec("matplotlib"):
        sections.append(Section("Pictures", ["Install agps with its extra `plot` to see them here."]))
    title = f"tolerance study of {run.points:,} copies" if end and end.pass_rate else goal_text(run)
    verdict = end.message if end else UNFINISHED[state]
    for caveat in end.caveats if end else ():
        verdict = verdict.replace(f". But {caveat}", "")
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined, finalize=_shown
    )
    return environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8")).render(
        title=title[:1].upper() + title[1:],
        verdict=verdict[:1].upper() + verdict[1:],
        is_doubtful=not end or not end.success or bool(end.caveats or (end.pass_rate and end.pass_rate[0] < 1)),
        sections=[each for each in map(_tidied, sections) if any(each.texts) or each.tables or each.picture],
        is_a_file=is_a_file,
    )


def _tidied(section: Section) -> Section:
    """Leave out the tables and the columns that are empty."""
    tables: list[Table] = []
    for header, rows in (table for table in section.tables if table[1]):
        used = [any(column) for column in zip(*rows, strict=True)]
        tables.append(([*compress(header, used)], [[*compress(row, used)] for row in rows]))
    return section._replace(tables=tables)


def _shown(value: Any) -> Any:
    """Spell out control characters. The markup that a macro has made is a subclass of str, and passes."""
    return printable(value) if type(value) is str else value


def goal_text(run: RunStarted) -> str:
    if run.points:
        return f"sweep of {run.points:,} points"
    if run.objectives:
        return "trade-off between " + " and ".join(one_line(name) for name, _ in run.objectives)
    return f"{'greatest' if run.maximize else 'least'}{' mean of' * bool(run.confidence)} {one_line(run.objective)}"


def _of_a_search(run: RunStarted, view: RunView, points: Sequence[Evaluation]) -> Iterator[Section]:
    end, leader = view.end, view.leader
    yield Section("Caveats", [f"{each[:1].upper()}{each[1:]}." for each in (end.caveats if end else ())])
    if leader is None:
        return
    finished = [each for each in points if each.cost is not None]
    at_the_best = (each.outputs for each in reversed(finished) if (each.x, each.eps) == (leader.x, leader.eps))
    outputs = end.outputs if end and leader is end else next(at_the_best, {})
    if leader.front:
        yield _front(run, view, finished)
        return
    yield _answer(run, view, finished, outputs)
    yield _limits(run, view, outputs)
    if view.fit:
        curves = picture.embedded(picture.draw_curves, view.fit.curves, 0) if view.fit.curves else ""
        lines = [line for line in fit_lines(view.fit, run.names) if not line.startswith("+/-")]
        yield Section("The fit", lines, picture=curves)
    yield _cases(run, outputs)
    if end and len(end.optima) > 1:
        header = ["optimum", run.objective, "eps", "starts", "feasible", *run.names[:MOST_SHOWN]]
        rows = []
        for at, each in enumerate(end.optima[:MOST_ROWS], 1):
            facts = value_text(each.cost), eps_text(each.eps), str(each.hits), "no" if each.violation else "yes"
            values = [value_text(value, 4) for value in run.named(each.x).values()]
            rows.append([str(at), *facts, *values[:MOST_SHOWN]])
        drawing = picture.embedded(picture.draw_optima, run, end.optima)
        yield Section("The optima", [f"{view.optima_text()}."], [(header, rows)], drawing)
    if end and (ends := (end.intervals or {}).get(run.objective)):
        runs = [each.cost for each in finished if (each.x, each.eps) == (end.x, end.eps) and each.cost is not None]
        drawing = picture.embedded(draw_interval, run, runs, end.cost, ends)
        yield Section("The scatter at the answer", picture=drawing)
    if drawing := picture.embedded(draw_surroundings, run, finished, leader):
        what = "the mean of one point's runs" if run.confidence else "one simulation"
        text = f"Each mark is {what}, and the other variables differ between them too. The star is the answer."
        yield Section("Near the answer", [text], picture=drawing)
    yield _evidence(view)
    yield Section("The course of the search", picture=picture.embedded(picture.draw_course, run, finished, leader))


def _answer(run: RunStarted, view: RunView, finished: Sequence[Evaluation], outputs: Outputs) -> Section:
    leader, fit = view.leader, view.fit
    assert leader is not None
    x0 = run.x0 or (min(finished, key=lambda each: each.number).x if finished else leader.x)
    starts = [each for each in finished if each.x == x0]
    starts = [each for each in starts if each.eps == leader.eps] or [e for e in starts if e.eps == starts[-1].eps]
    first, variables = run.named(x0), []
    for at, (name, value) in enumerate(run.named(leader.x).items()):
        bounds = "" if run.choices and run.choices[at] else f"{run.lower[at]:g} to {run.upper[at]:g}"
        error = [_standard_error(view, name)] if fit else []
        best = value_text(value) if isinstance(value, str) else view.variable_text(name, value) + view.place_text(at)
        variables.append([name, value_text(first[name]), best, *error, bounds.replace("-inf to inf", "")])
    rows = []
    for name in dict.fromkeys([run.objective, *of_the_point(run.cases, outputs)]):
        if name in sizes_of(outputs):
            rows.append([name, _cell(starts[0].outputs, name) if starts else "", _cell(outputs, name), "", ""])
        elif (after := numbers_of(outputs).get(name, leader.cost if name == run.objective else None)) is not None:
            earlier = [each for start in starts if (each := numbers_of(start.outputs).get(name)) is not None]
            mean, known = statistics.fmean(earlier or [math.nan]), view.error_of(name)
            change = f"{(after - mean) / abs(mean):+.1%}" if mean and math.isfinite(after - mean) else ""
            shown = rounded(after, known) + view.interval(name)
            rows.append([name, value_text(mean) if earlier else "", shown, change, f"{known:.2g}" if known else ""])
    is_coarse = starts and starts[0].eps != leader.eps
    texts = [f"The best point's outputs are from eps = {eps_text(leader.eps)}."] * (leader.eps is not None)
    texts += [f"Those of the start are from eps = {eps_text(starts[0].eps)}, and so are rougher."] if is_coarse else []
    header = ["variable", "start", "best", *["standard error"] * bool(fit), "bounds"]
    return Section(
        "The answer",
        [" ".join(texts)],
        [(header, variables), (["output", "start", "best", "change", "uncertainty"], rows)],
    )


def _standard_error(view: RunView, name: str) -> str:
    assert view.fit is not None
    if name in view.fit.undetermined:
        return "undetermined"
    error = view.fit.standard_errors.get(name, math.nan)
    return "on a bound" if name in view.fit.on_bounds else f"± {error:.2g}" if math.isfinite(error) else ""


def _limits(run: RunStarted, view: RunView, outputs: Outputs) -> Section:
    end, rows = view.end, []
    prices, governing = (end and end.limit_prices) or {}, (end and end.governing_cases) or {}
    margins = {
        (name, lower, upper): min(least - lower, upper - greatest)
        for name, lower, upper in run.limits
        if name in outputs
        for least, greatest in [extremes_of(outputs, name)]
    }
    for (name, lower, upper), margin in margins.items():
        value, error = extremes_of(outputs, name)[upper < math.inf], view.error_of(name)
        is_nearer = margin == min(each for key, each in margins.items() if key[0] == name)
        price = f"{prices[name] * is_nearer:.2g}" if name in prices else ""
        state = f"holds by {margin:.2g}" if margin >= 0 else f"BROKEN by {-margin:.2g}"
        cells = [_limit_text(name, lower, upper), rounded(value, error), state, f"{error:.2g}" if error else "", price]
        rows.append(cells + [governing.get(name, "")] * bool(governing))
    header = ["limit", "value", "state", "error", "price", *["governing case"] * bool(governing)]
    text = f"The price is how much {run.objective} would improve for each unit by which that limit is eased."
    return Section("Limits", [text] * bool(prices), [(header, rows)])


def _limit_text(output: str, lower: float, upper: float) -> str:
    return f"{output} ≤ {upper:g}" if upper < math.inf else f"{output} ≥ {lower:g}"


def _cases(run: RunStarted, outputs: Outputs) -> Section:
    """Return the section with each case's outputs. An array stands as its greatest element."""
    values = numbers_of(outputs) | {name: extremes_of(outputs, name)[1] for name in sizes_of(outputs)}
    names = [name.removeprefix(f"{case}.") for case in run.cases[:1] for name in values if name.startswith(f"{case}.")]
    columns = {
        f"max({name})" if f"{run.cases[0]}.{name}" in sizes_of(outputs) else name: [
            values.get(f"{case}.{name}", math.nan) for case in run.cases
        ]
        for name in names[: picture.MOST_PANELS]
    }
    rows = [[case, *(value_text(each[at]) for each in columns.values())] for at, case in enumerate(run.cases)]
    drawing = picture.embedded(draw_cases, run, columns) if columns else ""
    return Section("The cases", tables=[(["case", *columns], rows)] * bool(columns), picture=drawing)


def _front(run: RunStarted, view: RunView, finished: Sequence[Evaluation]) -> Section:
    leader = view.leader
    assert leader is not None
    names = [name for name, _ in run.objectives if name not in run.names]
    rows = []
    for at, (x, objectives) in enumerate(leader.front):
        values = run.named(x) | dict(zip((name for name, _ in run.objectives), objectives, strict=True))
        rows.append([f"{at}{' (balanced)' * (x == leader.x)}", *map(value_text, values.values())])
    drawing = picture.embedded(picture.draw_front, run, finished, leader)
    text = "No point of the front is beaten by another in every objective."
    return Section("The front", [text], [(["front", *run.names, *names], rows)], drawing)


def _evidence(view: RunView) -> Section:
    end, leader = view.end, view.leader
    assert leader is not None
    facts = {
        "status": end and end.status,
        "left to gain, by the model's estimate": leader.left_to_gain,
        "the objective's error at the final precision": leader.precision_error,
        "chance that one more start finds a new optimum": end and end.unseen is not None and f"{end.unseen:.0%}",
    }
    rows = [
        [name, value if isinstance(value, str) else f"{value:.2g}"]
        for name, value in facts.items()
        if isinstance(value, str | float)
    ]
    steps = [[name, f"{step:.2g}"] for name, step in ((end and end.resolution) or {}).items()]
    return Section("Evidence", tables=[([], rows), (["no better point was found by moving", "this far"], steps)])


def _of_a_sweep(run: RunStarted, view: RunView, points: Sequence[Evaluation]) -> Iterator[Section]:
    columns = influence.columns_of(run, points)
    drawing = picture.embedded(picture.draw_sweep, run, columns) if columns.variables and columns.outputs else ""
    rough = [UNCORRECTED] * bool(columns.coarse)
    limits = [[_limit_text(*each)] for each in run.limits]
    yield Section("Limits", tables=[([], limits)])
    yield Section("What matters", [*influence.summary(run, points).splitlines(), *rough], picture=drawing)
    half, count = MOST_ROWS // 2, len(points)
    shown = {
        at % count: points[at] for at in (range(count) if count <= MOST_ROWS else [*range(half), *range(-half, 0)])
    }
    outputs = [name for name in {n: 0 for each in shown.values() for n in each.outputs} if name not in run.names]
    has_errors = any(each.error for each in shown.values())
    header, rows = ["", *run.names, "eps", *outputs, *["error"] * has_errors], []
    for at, each in shown.items():
        eps = "" if each.eps is None else eps_text(each.eps)
        cells = [*map(value_text, run.named(each.x).values()), eps, *(_cell(each.outputs, name) for name in outputs)]
        rows.append([str(at), *cells, *[brief(each.error or "", 200)] * has_errors])
    if count > MOST_ROWS:
        rows.insert(half, ["…", *[""] * (len(header) - 1)])
    yield Section("The points", tables=[(header, rows)])


def _cell(outputs: Mapping[str, Any], name: str) -> str:
    """Return an output as the text of a cell. An array stands as its range, so it need not be loaded."""
    if name in sizes_of(outputs):
        return "{:.4g} to {:.4g}".format(*extremes_of(outputs, name))
    return value_text(outputs[name]) if name in outputs else ""


def _work(run: RunStarted, view: RunView) -> Section:
    began = time.strftime("%Y-%m-%d %H:%M", time.localtime(run.date))
    header, *rows = spending_rows(view) or [[]]
    texts = [f"{view.counts_text()}; last started {began}.", " ".join(spending_texts(view)), *troubles(view)]
    return Section("Where the work went", texts, [(header, rows)])
