"""This module writes the summary of a run as plain text."""

import time

from agps.console.fit_text import drawings, error_text, fit_lines
from agps.console.front_text import front_line, front_table
from agps.console.view import RunView, breaches
from agps.console.wording import (
    aligned,
    array_text,
    brief,
    duration_text,
    eps_text,
    estimates_text,
    of_the_point,
    one_line,
    outputs_by_case,
    plus_minus,
    printable,
    rounded,
    value_text,
)
from agps.outputs import numbers_of

UNFINISHED = {
    "running": "still running",
    "dead": "its process died without a last word, as by kill -9 or a reboot; run it again to resume",
    "unknown": "not finished; this file system cannot tell whether it is still running",
}
MOST_OPTIMA, MOST_VARIABLES = 8, 10  # in the table of optima


def report(view: RunView, state: str) -> str:
    assert view.run is not None
    began = time.strftime("%Y-%m-%d %H:%M", time.localtime(view.run.date))
    outcome = printable(view.end.message) if view.end else UNFINISHED[state]
    kind = f"sweep of {view.swept_text()}" if view.run.points else f"{one_line(view.run.method)} search"
    head = [f"{kind}, last started {began}", outcome, view.counts_text()]
    sections = [head, _best(view), optima_lines(view), *drawings(view.fit), _spending(view), troubles(view)]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _best(view: RunView) -> list[str]:
    run, leader = view.run, view.leader
    if run is None or leader is None:
        return []
    if leader.front:
        return front_lines(view)
    cost = f"{rounded(leader.cost, view.error_of(run.objective))}{view.interval(run.objective)}{feasibility(view)}"
    lines = [f"best {one_line(run.objective)} = {cost}, eps {eps_text(leader.eps)}"]
    for at, (name, value) in enumerate(run.named(leader.x).items()):
        remark = error_text(view.fit, name) or view.place_text(at)
        lines.append(f"  {one_line(name)} = {view.variable_text(name, value)}{remark}")
    return [*lines, *outputs_and_estimates(view)]


def front_lines(view: RunView) -> list[str]:
    run, leader = view.run, view.leader
    assert run is not None
    assert leader is not None
    precision = "" if leader.eps is None else f", at eps {eps_text(leader.eps)}"
    return [front_line(run, leader) + precision, *front_table(run, leader)]


def optima_lines(view: RunView) -> list[str]:
    """Return a table of the best local optima, if several starts have found more than one."""
    run, optima = view.run, view.end.optima if view.end else ()
    if run is None or len(optima) < 2:
        return []
    rows = [["", one_line(run.objective), "eps", "starts", *map(one_line, run.names[:MOST_VARIABLES])]]
    for each in optima[:MOST_OPTIMA]:
        values = [value_text(value, 4) for value in [*run.named(each.x).values()][:MOST_VARIABLES]]
        cost = value_text(each.cost) + " (infeasible)" * bool(each.violation)
        rows.append(["", cost, eps_text(each.eps), str(each.hits), *values])
    is_cut = len(optima) > MOST_OPTIMA or len(run.names) > MOST_VARIABLES
    return [f"{view.optima_text()}:", *aligned(rows), *["  `agps run --json` gives all of them in full"] * is_cut]


def feasibility(view: RunView) -> str:
    return " (infeasible)" if view.violation else ""


def outputs_and_estimates(view: RunView) -> list[str]:
    run, leader = view.run, view.leader
    if run is None or leader is None:
        return []
    outputs = view.end.outputs if view.end else {}
    governing = (view.end and view.end.governing_cases) or {}
    marks = {name: f" ({breach})" for name, breach in breaches(run, outputs).items()}
    marks |= {name: f"{marks.get(name, '')}, set by the case {one_line(case)}" for name, case in governing.items()}
    numbers, errors = numbers_of(outputs), view.fit.output_errors if view.fit else {}
    lines = []
    for name in dict.fromkeys([*of_the_point(run.cases, outputs), *marks]):
        text = (
            rounded(numbers[name], view.error_of(name)) + plus_minus(errors.get(name)) + view.interval(name)
            if name in numbers
            else array_text(outputs, name)
        )
        if name != run.objective or name in governing:
            lines.append(f"  output {one_line(name)} = {text}{marks.get(name, '')}")
    prices = (view.end and view.end.limit_prices) or {}
    verb = "raise" if run.maximize else "lower"
    lines += [
        f"  easing the limit on {one_line(name)} by 1 would {verb} {one_line(run.objective)} by about {price:.2g}"
        for name, price in prices.items()
        if price
    ]
    lines += outputs_by_case(run.cases, outputs, governing.values(), errors)
    lines += fit_lines(view.fit, run.names)
    return [*lines, *filter(None, [estimates_text(leader.left_to_gain, leader.precision_error)])]


def _spending(view: RunView) -> list[str]:
    rows = spending_rows(view)
    width = max((len(row[0]) for row in rows), default=0)
    return ["{:>{}} {:>7} {:>9} {:>9} {:>6}".format(eps, width, *cells) for eps, *cells in rows] + spending_texts(view)


def spending_rows(view: RunView) -> list[list[str]]:
    """Return a header and a row for each precision, or nothing if no time was spent."""
    if not (total := sum(each.seconds for each in view.spending.values())):
        return []
    rows = [["eps", "runs", "each", "in all", "share"]]
    for eps, each in view.spending.items():
        mean = duration_text(each.mean) if each.finished else "-"
        rows.append([eps, str(each.runs), mean, duration_text(each.seconds), f"{each.seconds / total:.0%}"])
    return rows


def spending_texts(view: RunView) -> list[str]:
    total = sum(each.seconds for each in view.spending.values())
    if not view.run or not total:
        return []
    cached = ", the cached ones included" if view.counts["cached"] else ""
    lines = [f"Simulations took {duration_text(total)} in all{cached}."]
    final = view.spending.get(eps_text(view.run.final_eps))
    if final and final.finished and len(view.spending) > 1:
        fixed = final.mean * sum(each.finished for each in view.spending.values())
        lines.append(
            f"Estimate: the finished ones would have taken {duration_text(fixed)} at the final precision, "
            f"{fixed / total:.1f} times as long." + " A run at that precision may need fewer." * (not view.run.points)
        )
    return lines


def troubles(view: RunView) -> list[str]:
    notes = [f"note: {one_line(notice)}" for notice in view.notices]
    return notes + [f"{each.label}: {brief(each.latest.error or '')}" for each in view.failures]
