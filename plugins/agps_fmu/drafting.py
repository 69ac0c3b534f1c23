"""This module drafts the problem file that `agps init` writes for an FMU."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from agps.plugin import printable
from agps_fmu.unit import Unit, bounds_of, choices_of, declared, is_real

BLANK = '"FILL IN"'
COSTS = "{}[-1]", "max({})", "integral({}, time)"
MOST_VARIED, MOST_LISTED = 20, 200


def draft(path: Path, name: str) -> str:
    """Return the text of a problem file, in which the FMU is called `name`."""
    unit = Unit(path)
    unit.require((unit.interfaces or ["co-simulation"])[0])
    outputs = [each for each in unit.with_causality("output") if is_real(each) and not each.shape][:MOST_LISTED]
    first = outputs[0].name if outputs else "power"
    start, stop = unit.default("startTime") or 0, unit.default("stopTime")
    interval = unit.default("stepSize") or (stop and (stop - start) / 500)
    if "model-exchange" in unit.interfaces:
        final = unit.default("tolerance") or 1e-6
        precision = f"initial = {max(final, 1e-3):g}    # the solver's relative tolerance\nfinal = {final:g}"
    else:
        steps = f"[{4 * interval:g}, {2 * interval:g}, {interval:g}]" if interval else BLANK
        precision = f"levels = {steps}    # the communication step in seconds, from coarse to fine"
    inputs = ", ".join(["time [s]", *(each.name + _unit_of(each) for each in unit.with_causality("input"))])
    lines = [
        f"# A problem for agps. Replace each {BLANK}; a number takes no quotes. Then try it with `agps check`.",
        "# Paths are relative to this file.\n",
        "[variables]\n# Keep those that are to be varied. Any other parameter has the value that the FMU gives it.",
        *_variables(unit),
        f"\n[precision]\n{precision}",
        "\n[derived]    # each output is an array over the output `time`",
        f"cost = {BLANK}    # such as {' or '.join(_text(each.format(first)) for each in COSTS)}",
        f'\n[evaluator]\nkind = "fmu"\nfile = {_text(name)}',
        *[f"start_time = {start:.15g}"] * bool(start),
        f"stop_time = {f'{stop:.15g}' if stop else BLANK}    # seconds",
        f"output_interval = {f'{interval:.15g}' if interval else BLANK}",
        f'{"tolerance" if "model-exchange" in unit.interfaces else "step_size"} = "{{{{eps}}}}"',
        *[f"inputs = {BLANK}    # a CSV file with the columns {_remark(inputs)}"] * bool(unit.with_causality("input")),
        "outputs = [    # any variable of the FMU can be one",
        *(f"    {_text(each.name)},{_note(each)}" for each in outputs),
        "]\n",
        f"# [[constraints]]    # a limit, which holds at all times\n# output = {_text(first)}\n# upper = 1\n",
        "# [[fit]]    # to calibrate the model, in place of the cost",
        f'# output = {_text(first)}\n# along = "time"\n# data = "measured.csv"\n',
        "[options]\n# workers = 4           # simulations at a time",
        '# accuracy = "0.1%"     # end once less is left to gain\n',
    ]
    return "\n".join(lines)


def _variables(unit: Unit) -> Iterator[str]:
    """Yield a line for each parameter. Those least likely to be varied, such as unbounded ones, are comments."""
    parameters = [each for each in unit.with_causality("parameter") if each.start and not each.shape]
    parameters.sort(key=lambda each: each.name.count("."))
    numbers = [each for each in parameters if is_real(each) or "Int" in each.type]
    bounded = [each for each in numbers if max(map(abs, bounds_of(each))) < 1e30]
    varied = (bounded or numbers)[:MOST_VARIED]
    others = [each for each in numbers if not any(each is other for other in varied)]
    for mark, each in [*(("", each) for each in varied), *(("# ", each) for each in others[:MOST_LISTED])]:
        lower, upper = (f"{bound:.15g}" if math.fabs(bound) < 1e30 else BLANK for bound in bounds_of(each))
        keys = f"start = {float(each.start):.15g}, lower = {lower}, upper = {upper}" + ", integer = true" * (
            not is_real(each)
        )
        yield f"{mark}{_key(each.name)} = {{ {keys} }}{_note(each)}"
    if len(others) > MOST_LISTED:
        yield f"# It has {len(others) - MOST_LISTED} more, which `fmpy info` lists."
    for each in [each for each in parameters if choices_of(each)][:MOST_LISTED]:
        choices = choices_of(each)
        start = next(
            (text for text, number in choices.items() if each.start in (text, str(number))), next(iter(choices))
        )
        keys = f"start = {_text(start)}, choices = [{', '.join(map(_text, choices))}]"
        yield f"# {_key(each.name)} = {{ {keys} }}{_note(each)}"


def _key(name: str) -> str:
    return name if name.isidentifier() and name.isascii() else _text(name)


def _note(variable: Any) -> str:
    text = _remark(f"{variable.description or ''}{_unit_of(variable)}")
    return f"    # {text}" * bool(text)


def _unit_of(variable: Any) -> str:
    return f" [{unit}]" if (unit := declared(variable, "unit")) else ""


def _remark(text: str) -> str:
    return " ".join(printable(text).split())


def _text(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
