import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.slow


def run_example(name, *arguments):
    return subprocess.check_output([sys.executable, ROOT / "examples" / name, *arguments], text=True)


def test_the_ode_example_recovers_its_rates_and_then_simulates_nothing(tmp_path):
    rates = "contact = 0.430, incubation = 0.210, recovery = 0.120\n"
    assert run_example("calibrate_ode.py", tmp_path).startswith(rates)
    assert run_example("calibrate_ode.py", tmp_path) == rates + "0 simulations run\n"


def test_the_async_app():
    assert "optimum at [0.3, 0.7]" in run_example("async_app.py")


def run_problem(name, *arguments):
    command = [sys.executable, "-m", "agps", "run", ROOT / "examples" / name, "--json", "--no-cache", *arguments]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE).stdout)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_ngspice_improves_the_rectifier():
    result = run_problem("rectifier/problem.toml", "--max-evaluations", "15")
    assert result["failed"] == 0
    assert result["fun"] < 0.7 * result["history"][0]["cost"]
    assert result["outputs"]["mean"] == pytest.approx(6, abs=1)


@pytest.mark.skipif(not shutil.which("nec2c"), reason="nec2c is not installed")
def test_nec2c_improves_the_yagi():
    result = run_problem("yagi/problem.toml", "--max-evaluations", "40")
    assert result["failed"] == 0
    assert result["history"][0]["cost"] == pytest.approx(-8.67, abs=0.01)
    assert result["fun"] < -9


@pytest.mark.skipif(not shutil.which("nec2c"), reason="nec2c is not installed")
def test_nec2c_trades_the_yagis_boom_against_its_gain():
    front = [point["outputs"] for point in run_problem("yagi/trade_off.toml", "--max-evaluations", "45")["front"]]
    booms, gains, matches = ([each[name] for each in front] for name in ("boom", "gain", "swr"))
    assert len(front) >= 3
    assert (booms, gains) == (sorted(booms), sorted(gains))
    assert max(matches) <= 2


@pytest.mark.skipif(not (shutil.which("ccx") and shutil.which("cgx")), reason="CalculiX is not installed")
def test_calculix_lightens_the_bracket_within_its_limit():
    result = run_problem("bracket/problem.toml", "--max-evaluations", "25")
    assert result["failed"] == 0
    assert result["fun"] < 0.8 * result["history"][0]["cost"]
    *_, coarse = (each for each in result["history"][:-1] if each["x"] == result["x"])
    assert 100 < coarse["outputs"]["peak"] <= 200 < result["outputs"]["peak"]  # the final mesh shows what it missed
    assert not result["feasible"]


@pytest.mark.skipif(not (shutil.which("ccx") and shutil.which("cgx")), reason="CalculiX is not installed")
def test_calculix_lightens_the_bracket_for_several_loads():
    result = run_problem("bracket/loads.toml", "--max-evaluations", "75", "--workers", "1")
    assert result["failed"] == 0
    assert result["fun"] < 0.8 * 557
    assert max(result["outputs"]["usage"]) == result["outputs"][result["governing_cases"]["usage"] + ".usage"] > 1
    assert not result["feasible"]  # so few runs only meet the limit on the coarsest mesh


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_ngspice_finds_the_supercapacitor_from_three_tests():
    result = run_problem("supercapacitor/problem.toml")
    errors = [*result["fit"]["standard_errors"].values(), result["fit"]["output_errors"]["capacitance"]]
    misses = np.abs(np.subtract([*result["x"], result["outputs"]["capacitance"]], [45, 21, 9, 6, 27])) / errors
    assert result["success"]
    assert 0.5 < misses.max() < 2.5


def test_the_mixture_ends_on_its_price_limit_without_leaving_the_constraints():
    assert re.search(r"price 4.000000; \d+ simulations, 0 failed; converged", run_example("mixture.py"))


def test_energyplus_improves_the_office_within_a_small_budget(here):
    out = run_example("office_building.py", "8")
    (before, _), (after, discomfort) = np.array(re.findall(r"cost ([\d.]+), discomfort ([\d.]+)", out), float)
    assert after < 0.97 * before
    assert discomfort <= 20


@pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 is not installed")
def test_modflow_keeps_the_pit_dry_with_the_least_pumping():
    result = run_problem("dewatering/problem.toml")
    assert (result["success"], result["failed"]) == (True, 0)
    assert result["fun"] == pytest.approx(1622, rel=0.01)
    assert 23.9 < result["outputs"]["water_table"] <= 24


def test_simpy_staffs_the_help_desk_and_draws_the_run(tmp_path):
    out = run_example("help_desk.py", tmp_path / "run.png")
    means = {name: float(mean) for name, mean in re.findall(r"mean (\w+) ([\d.]+), from", out)}
    assert means["cost"] < 1900
    assert means["wait"] < 1.6
    assert (tmp_path / "run.png").stat().st_size > 10_000


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_ngspice_draws_its_parts_from_the_seed():
    result = run_problem("amplifier/problem.toml", "--max-evaluations", "200")
    assert (result["success"], result["caveats"]) == (True, [])
    assert result["outputs"]["collector"] == pytest.approx(6.5, abs=0.6)


def test_the_plate_gets_stiffer_for_a_few_fine_runs(tmp_path):
    lines = run_example("plate.py", tmp_path / "plate.svg").splitlines()
    before, after = map(float, re.findall(r"[\d.]+(?= J)", lines[1]))
    assert (lines[0].startswith("the accuracy of 0.1% is met"), after < 0.7 * before) == (True, True)
    assert int(lines[-1].split()[0]) <= 3
    assert "<svg" in (tmp_path / "plate.svg").read_text("utf-8")


@pytest.mark.skipif(not shutil.which("omc"), reason="OpenModelica is not installed")
@pytest.mark.timeout(400)
def test_the_house_is_built_by_openmodelica_then_designed_and_calibrated(tmp_path):
    house = shutil.copytree(ROOT / "examples/house", tmp_path / "house")
    subprocess.run(["omc", "build.mos"], cwd=house, check=True, capture_output=True)
    design, fit = (run_problem(house / name) for name in ("problem.toml", "calibration.toml"))
    assert (design["success"], design["fun"]) == (True, pytest.approx(1238, abs=1.5))
    assert max(design["outputs"]["room.T"]) == pytest.approx(26.95, abs=0.05)
    assert fit["variables"] == pytest.approx({"wall.layer[2].d": 0.06, "leakage": 65, "room.C": 5e6}, rel=0.02)
