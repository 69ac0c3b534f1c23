"""The HTML report of each kind of run, as a real browser shows it."""

import base64
import html
import re
import shutil
import subprocess

import numpy as np
import pytest

import agps
from agps.cli.main import main

NASTY = '<script>document.title="hit"</script><img src=x onerror="document.title=\'hit\'">$x^{{7*7}}$'
VARIABLES = [agps.Variable(NASTY, 3, -4, 4), agps.Variable("b", 1, -4, 4)]
LIMIT = agps.OutputConstraint(NASTY + "s", upper=0.5)
TIMES = np.linspace(0, 1, 9)


def bowl(x, eps):
    return {"cost": np.sum((x - 1) ** 2) + x[0] / eps**2, NASTY + "s": x[0], "far": np.sum(x**2)}


def optimize(cost=bowl, **options):
    agps.optimize_sync(cost, VARIABLES, precision=agps.Levels([4, 16]), cache="run", **options)


def calibrate():
    objective = agps.LeastSquares(
        agps.Curve("level", {"time": TIMES, "level": 2 - TIMES + np.sin(99 * TIMES) / 10}, along="time")
    )
    optimize(lambda x, eps: {"time": TIMES, "level": x[0] + x[1] * TIMES}, objective=objective)


def with_cases():
    def cost(x, eps, case):
        return {"part": np.sum((x - case["load"]) ** 2)}

    optimize(cost, cases={"wind": {"load": 1}, "snow": {"load": 2}}, derived={"cost": "mean(part)"})


def with_seeds():
    def cost(x, eps, seed):
        return np.sum(x**2) + np.random.default_rng(seed).normal()

    optimize(cost, replications=agps.Replications(), max_evaluations=120)


def scatter():
    options = {"constraints": LIMIT, "precision": agps.Levels([4, 16]), "cache": "run", "around": {NASTY: 0.4}}
    agps.sweep_sync(bowl, VARIABLES, scatter={NASTY: 0.1}, sample=40, **options)


KINDS = {  # the run, and a section that it has with a picture
    "limits": (lambda: optimize(constraints=LIMIT), "Near the answer"),
    "fit": (calibrate, "The fit"),
    "front": (lambda: optimize(objective=["cost", "far"], front_size=4), "The front"),
    "optima": (lambda: optimize(lambda x, eps: np.sum((x**2 - 4) ** 2 + x), starts="auto", max_work=30), "The optima"),
    "cases": (with_cases, "The cases"),
    "seeds": (with_seeds, "The scatter at the answer"),
    "tolerance": (scatter, "What matters"),
}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="it needs Chromium")
@pytest.mark.parametrize("kind", KINDS)
def test_a_browser_shows_its_picture_and_takes_no_name_for_markup(kind, here):
    run, section = KINDS[kind]
    run()
    assert main(["report", "run", "--html", "report.html"]) == 0
    # The page's own policy is taken out, since it would stop a script that the escaping had let through.
    (here / "bare.html").write_text(
        re.sub("<meta http-equiv.*", "", (here / "report.html").read_text("utf-8")), "utf-8"
    )
    offline = [
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--disable-background-networking",
        f"--user-data-dir={here}/user",
    ]
    words = ["chromium", "--headless", "--no-sandbox", *offline, "--dump-dom", (here / "bare.html").as_uri()]
    shown = subprocess.run(words, capture_output=True, encoding="utf-8", check=True).stdout
    assert ("<script" in shown, "<title>hit" in shown, NASTY in html.unescape(shown)) == (False, False, True)
    assert all(source.startswith("data:") for source in re.findall(r'<\w[^>]* (?:src|href)="?([^" ]*)', shown))
    drawing = re.search(f'<img alt="{section}" src="data:image/svg\\+xml;base64,([^"]+)"', shown)[1]
    assert b"<svg" in base64.b64decode(drawing)


def test_it_has_the_start_the_limits_and_the_caveats_also_without_matplotlib(here, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    options = {"constraints": agps.OutputConstraint("far", upper=0.5), "precision": agps.Levels([4, 16])}
    result = agps.optimize_sync(lambda x, eps: {"cost": -x[0], "far": x[0] ** 2 + 1 / eps**2}, {"a": 0.25}, **options)
    shown = result._repr_html_()
    assert "<tr><th>a</th><td>0.25</td><td>0.70" in shown
    assert re.search(r"<th>far ≤ 0.5</th><td>0.5</td><td>holds by [^<]+</td><td>[^<]+</td><td>0.71</td>", shown)
    assert ("<h2>Caveats</h2>" in shown, "<img" in shown, "its extra `plot`" in shown) == (True, False, True)


def test_a_file_that_cannot_be_written_is_named(here, capsys):
    optimize(max_evaluations=3)
    assert main(["report", "run", "--html", "absent/report.html"]) == 2
    assert "cannot write the report" in capsys.readouterr().err
