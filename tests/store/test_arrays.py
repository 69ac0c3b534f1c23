"""Long arrays are kept beside the journal. Format 2 opens whole."""

import shutil

import numpy as np
import pytest

import agps
from tests.helpers import ROOT, solve
from tests.store import sample_run


def field(x):
    return {"cost": (x[0] - 1) ** 2, "field": np.linspace(x[0], 9, 5000)}


def test_arrays_come_back_exactly_and_stay_out_of_the_journal(tmp_path):
    first = solve(field, [3.0], cache=tmp_path, tol=0.01)
    stored = agps.load(tmp_path).history
    assert len(stored) == first.nfev
    assert all(np.array_equal(each.outputs["field"], field(each.x)["field"]) for each in stored)
    assert sum(path.stat().st_size for path in tmp_path.glob("runs/*")) < 3000 * first.nfev


@pytest.mark.parametrize("damage", [lambda path: path.unlink(), lambda path: path.write_bytes(bytes(40_000))])
def test_a_damaged_array_is_never_served(tmp_path, damage):
    solve(field, [3.0], cache=tmp_path, tol=0.01)
    for path in tmp_path.glob("arrays/*"):
        damage(path)
    with pytest.raises(agps.StoreError, match="array"):
        agps.load(tmp_path).history[0].outputs["field"]


@pytest.mark.filterwarnings("ignore:the stored run cannot be followed")
def test_a_run_that_needs_lost_arrays_simulates_them_again(tmp_path):
    def run():
        return solve(field, [3.0], derived={"miss": "(field[0] - 2) ** 2"}, objective="miss", cache=tmp_path, tol=0.01)

    run()
    shutil.rmtree(tmp_path / "arrays")
    with pytest.warns(agps.AgpsWarning, match="damaged or gone"):
        result = run()
    assert result.nfev
    assert result.outputs["field"][0] == pytest.approx(2, abs=0.01)


@pytest.mark.filterwarnings("ignore:.*rebuilding it", "ignore:the stored run cannot be followed")
def test_a_run_stored_in_format_2_opens_whole_and_resumes(tmp_path):
    cache = shutil.copytree(ROOT / "tests/store/format_2", tmp_path / "cache")
    stored = agps.load(cache).history
    assert len(stored) == 8
    for each in stored:
        assert each.outputs["level"] == pytest.approx(sample_run.tank(each.x, each.eps)["level"], rel=1e-14)
    resumed = sample_run.run_fit(cache)
    assert (resumed.success, resumed.variables["shape"]) == (True, "cone")
    new = {(each.x, each.eps) for each in resumed.history if each.status != "cached"}
    assert not new & {(each.x, each.eps) for each in stored}
