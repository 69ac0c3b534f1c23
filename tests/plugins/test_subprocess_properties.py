"""Seeded properties of the output reader and the template filler. Each `check_` takes one random case."""

import math
import random
import re
import struct

import pytest

import agps
from agps_subprocess import scanning, terminal
from agps_subprocess.outputs import Output
from agps_subprocess.templates import Placeholders

REGEXES = [r"cost\s*=?\s*(\S+)", r"cost =? *([\d.]+)", r"cost[ =]+(-?\d+\.\d+)", r"cost(?: =)?\s+([-+.\deE]+)"]
REGEXES_WITH_UNIT = [r"([\d.]+) W", r"(-?\d+) W", r"(\S+) W", r"([-+.\deE]+)\s*W"]
NOISE = ["iteration 12 of 40", "costs: 3", "fuel_cost = 4", "cost2 = 5", "é° 1,5", "*****", "2024-01-02", "", "\0\0"]
NOISE += ["\x1b[2K", "12%\b\b\b13%", "-1.5E+03", "x" * 90]


def any_value(draw):
    [bits] = struct.unpack("d", draw.randbytes(8))
    scaled = draw.uniform(-10, 10) * 10.0 ** draw.randint(-7, 9)
    return draw.choice([bits if math.isfinite(bits) else 0.0, scaled, scaled, float(draw.randint(-2000, 2000))])


def printed(draw, value):
    """The text, the value that it stands for, and whether it is so plain that it has to be read."""
    digits = draw.randint(1, 16)
    text = format(value, draw.choice(["", "g", f".{digits}e", f"+.{digits}E", f".{digits}f", f"#.{digits}G", ".0f"]))
    mantissa, exponent = f"{value:.{digits}E}".split("E")
    fortran = mantissa + (exponent if len(exponent) == 4 else draw.choice("EDQ") + exponent)
    plain = [(text, text), (text.replace("-", "−"), text), (re.sub(r"^(-?)0\.(?=\d)", r"\1.", text), text)]
    plain += [(fortran, f"{mantissa}E{exponent}"), (value.hex(), value)]
    grouped = f"{value:,.{draw.randint(0, 4)}f}"
    marks = draw.choice([",.", ".,", " .", " ,", "'.", "_.", "\u2009.", "\u202f,"]) if "." in grouped else ",."
    odd = [(grouped.translate(str.maketrans(",.", marks)), grouped.replace(",", ""))]
    odd += [(text.replace(".", ",").removesuffix(","), text)]
    odd += [(draw.choice(["*******", "NaN", "-nan", "-1.#IND00", "nan(ind)"]), "nan"), ("-Infinity", "-inf")]
    odd += [(text.replace("-", "–"), text), (f"{mantissa} x 10^{int(exponent)}", f"{mantissa}E{exponent}")]
    is_plain = draw.random() < 0.7
    text, meant = draw.choice(plain if is_plain else odd)
    return text, float(meant), is_plain


def decorated(draw, line):
    """The same to the eye."""
    for _ in range(draw.choice([0, 0, 1, 3])):
        at = draw.randrange(len(line) + 1)
        line = [*line[:at], draw.choice(["\x1b[1;32m", "\x1b[0m", "\u200b", "\ufeff", "\x07", "\x1b(B"]), *line[at:]]
    return "".join(line)


def outcome(folder, log, encoding="utf-8", **how):
    (folder / "log").write_bytes(log.encode(encoding))
    try:
        return Output("log", **how).read(folder)
    except agps.EvaluationError:
        return None


def check_reading(draw, folder):
    text, meant, is_plain = printed(draw, any_value(draw))
    how = draw.choice([{"marker": "cost"}, {"regex": draw.choice(REGEXES)}, {"regex": draw.choice(REGEXES_WITH_UNIT)}])
    has_unit = how.get("regex") in REGEXES_WITH_UNIT
    gap = draw.choice([" = ", " ", " =     ", *[""] * ("." in text or not text[0].isdigit())])
    gap = " " if has_unit and not gap and " " in text else gap  # cost1 566.0 W may be the value of cost1
    ending = " W" if has_unit else draw.choice(["", " W", ", done", ";", *["  17"] * bool(gap or "." in text)])
    noise = [line for line in NOISE if "marker" in how or "cost" not in line]  # a regex that takes those asks for them
    lines = [*draw.choices(noise, k=3), decorated(draw, draw.choice(["", "  ", "..."]) + f"cost{gap}{text}{ending}")]
    lines += draw.choices(noise, k=draw.randrange(3))
    occurrence = draw.choice(["first", "last"])
    lines.insert(0 if occurrence == "last" else len(lines), "cost = 77.25 W")
    newline = draw.choice(["\n", "\r\n", "\r"])
    body = newline.join(lines) + newline
    edge = draw.choice([0] * 20 + [scanning.BLOCK, scanning.BLOCK - scanning.OVERLAP])
    padding = draw.choice([" ", "-\n"]) * edge
    log = padding[: max(edge - draw.randrange(len(body)), 0)] + " " + body + padding
    got = outcome(folder, log, draw.choice(["utf-8", "utf-8", "utf-16"]), occurrence=occurrence, **how)
    if got is None:
        assert not (is_plain and gap and "marker" in how), (how, body)
    else:
        assert got == meant or (math.isnan(got) and math.isnan(meant)), (how, occurrence, body, got)


def check_a_row(draw, folder):
    column, values = draw.randrange(3), [draw.uniform(-1, 10) * 10.0 ** draw.randint(-2, 3) for _ in range(3)]
    if draw.random() < 0.5:
        texts = [format(value, draw.choice([".0f", ".3f", "g", ".2e"])) for value in values]
        row, regex = "row," + ",".join(texts), rf"^row,(?:[^,]*,){{{column}}}([^,\n]+)"
    else:
        spec = draw.choice(["8.3f", "13.6E", "12.6E", "9.1f"])
        texts, width = [format(value, spec) for value in values], int(spec.split(".")[0])
        texts = [text if len(text) == width else format(1, spec) for text in texts]
        row, regex = "row" + "".join(texts), rf"^row.{{{column * width}}}(.{{{width}}})"
    assert outcome(folder, row + "\n", regex=regex) == float(texts[column]), (regex, row)


def check_a_long_line(draw, _):
    pieces = ["12.5", " ", "\b", "\b\b7", "\0", "\x1b[31m", "\x1b[K", "\x1b]0;title\x07", "x" * 300]
    text = "".join(draw.choices(pieces, k=700)) + " end"
    size = draw.randint(1000, 9000)
    blocks = [text[start : start + size] for start in range(0, len(text), size)]
    pieced, whole = "".join(terminal.shown_in_blocks(blocks)), terminal.shown(text)
    assert pieced.replace(terminal.SEAM, "") == whole.replace(terminal.SEAM, "")
    assert pieced.count(terminal.SEAM) >= whole.count(terminal.SEAM)  # one more can only refuse a number


def check_filling(draw, _):
    values = {"a": any_value(draw), "n": draw.randint(-9, 9), "wall height": draw.uniform(-1e5, 1e5)}
    opening, closing = draw.choice([("{{", "}}"), ("%", "%"), ("${", "}"), ("<<", ">>")])
    fillers = ["\r\n", "é°", " {{1,2},{3,4}} ", " {a} ", "\\1", " 50% of a ", " ", " {{1 + 2}} "]
    meanings = {**values, "2*n + 1": 2 * values["n"] + 1, "-a": -values["a"], "abs(a) if n else 1": 1}
    meanings["abs(a) if n else 1"] = abs(values["a"]) if values["n"] else 1
    template = expected = ""
    for inside in draw.choices(list(meanings), k=4):
        filler, spec = "".join(draw.choices(fillers, k=2)), draw.choice(["", "", ".3e", "+.2f"])
        template += f"{filler}{opening}{inside}{':' * bool(spec)}{spec}{closing}"
        expected += filler + format(meanings[inside], spec)
    placeholders = Placeholders((opening, closing))
    assert placeholders.parse(template, values, "deck", True).fill(values) == expected, template

    width, kind = draw.randint(9, 14), draw.choice([".3f", ".3e", ".8g", ""])
    card = placeholders.parse(f"{opening}a:{width}{kind}{closing}", values, "deck", True)
    try:
        text = card.fill(values)
    except agps.EvaluationError:
        assert kind == ".3f"
        assert abs(values["a"]) > 10 ** (width - 3)
    else:
        assert len(text) == width, (kind, text)
        assert math.isclose(float(text), values["a"], rel_tol=0.05, abs_tol=1e-3) or abs(values["a"]) > 1e308, text


def check_any_template(draw, _):
    """It is filled or refused, and never crashes."""
    pieces = ["{{", "{{", "}}", "}}", "a", "n", "b", "eps", "sqrt(", "max(", "1", "9", "99999", ".", " if ", " else "]
    pieces += [*" :*/-+^()[],'\"{}%#\\\n\0edfx<=", "**", "\udcb5", "\x1b[m"]
    template, values = "".join(draw.choices(pieces, k=draw.randrange(12))), {"a": any_value(draw), "n": 0}
    try:
        form = Placeholders(("{{", "}}")).parse("{{" + template + "}}", values, "deck", True)
        text = form.fill(values)
    except (agps.ProblemError, agps.EvaluationError):
        return
    assert form.fields or text == "{{" + template + "}}"
    assert all(field.rounded(values, math.inf) is None for field in form.fields)


CHECKS = {check_reading: 800, check_a_row: 500, check_a_long_line: 20, check_filling: 300, check_any_template: 1000}


@pytest.mark.parametrize(("check", "count"), CHECKS.items())
def test_random_cases(check, count, tmp_path):
    for seed in range(count):
        check(random.Random(seed), tmp_path)
