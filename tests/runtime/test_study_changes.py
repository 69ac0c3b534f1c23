"""A study by hand as it is really run: in batches, with slips, late outputs, points of one's own and edits."""

import csv
import io
import random
import shutil
import subprocess
import sys
import textwrap
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import agps
from agps.cli.main import main
from tests.helpers import ROOT, bowl, write
from tests.runtime.test_study import finish
from tests.store import sample_run

pytestmark = pytest.mark.usefixtures("here")
OVEN = [agps.Variable("heat", 180, 150, 250, grid=1), agps.Variable("minutes", 30, 10, 60, grid=0.5)]


def waste(request):
    point = getattr(request, "variables", request)
    extra = (point.get("tin") == "steel") + (point.get("salt", 1) - 1) ** 2 / 7
    return (point["heat"] - 210) ** 2 / 100 + (point["minutes"] - 40) ** 2 / 50 + extra


def measure(study, answer, count):
    """The requests that were answered."""
    told = []
    while len(told) < count and not study.done:
        for request in study.pending or study.ask():
            study.tell(request.id, answer(request))
            told.append(request)
    return told


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "hooke-jeeves"},
        {"starts": 2},
        {"objective": ["cost", "other"]},
        {"replications": agps.Replications(), "max_evaluations": 200},
    ],
    ids=str,
)
def test_the_first_batch_is_full(options):
    with agps.Study([2.0] * 3, [(-5, 5)] * 3, **options) as study:
        batch = study.ask(8)
        assert len({(*each.x, each.seed) for each in batch}) == 8
        for request in reversed(batch):
            study.tell(request.id, {"cost": bowl(request.x), "other": request.x[0]})
        assert not {(*each.x, each.seed) for each in study.ask(8)} & {(*each.x, each.seed) for each in batch}


def test_more_points_come_as_soon_as_they_are_asked_for():
    with agps.Study([2.0] * 3, [(-5, 5)] * 3, accuracy=0.01, cache="run.agps") as study:
        study.tell(study.ask()[0].id, bowl([2] * 3))
        assert len(study.ask(6)) == 6
    with agps.Study([2.0] * 3, [(-5, 5)] * 3, accuracy=0.01, cache="run.agps") as study:
        assert finish(study, lambda request: bowl(request.x), 6).fun < 0.01


@pytest.mark.parametrize("cache", [None, "oven.agps"])
@pytest.mark.parametrize("slip", [-80.0, 900.0, None])
def test_a_finished_study_takes_a_correction(cache, slip):
    with agps.Study(OVEN, cache=cache) as study:
        *_, wrong = measure(study, lambda request: waste(request) if request.x[0] != 190 else slip, 2)
        with warnings.catch_warnings(action="ignore"):  # that the cost jumps
            told = [wrong, *measure(study, waste, 300)]
        study.correct(wrong.id, waste(wrong))
        assert study.result.fun >= 0
        again = measure(study, waste, 300)
        assert (study.result.variables, study.result.caveats) == ({"heat": 210, "minutes": 40}, ())
    assert not {tuple(each.x) for each in told} & {tuple(each.x) for each in again}
    if cache:
        stored = agps.load(cache)
        assert [each.cost for each in stored.history] == [waste(stored.start.named(each.x)) for each in stored.history]
        assert slip in [each.evaluation.cost for each in stored.events if isinstance(each, agps.events.EvaluationEnded)]


@pytest.mark.slow
@pytest.mark.parametrize("slip_at", [3, 950])
def test_a_study_of_a_thousand_answers_takes_a_correction(slip_at):
    def reading(request):
        return bowl(request.x) + random.Random(f"{request.seed} {request.x}").gauss(0, 0.3)

    options = {"replications": agps.Replications(), "max_evaluations": 1001, "cache": "run.agps"}
    with warnings.catch_warnings(action="ignore"), agps.Study([2.0, 2.0], [(-5, 5)] * 2, **options) as study:
        told = []
        while not study.done:
            for request in study.ask(50):
                study.tell(request.id, reading(request) + 30 * (len(told) == slip_at))
                told.append(request)
    with agps.Study([2.0, 2.0], [(-5, 5)] * 2, **options) as study:
        study.correct(told[slip_at].id, reading(told[slip_at]))
    with agps.Study([2.0, 2.0], [(-5, 5)] * 2, **options) as study:
        result = finish(study, reading, 50)
    measured = [reading(each) for each in told[-200:] if (each.x == result.x).all()]
    assert (len(told), result.success, result.x) == (1000, True, pytest.approx([0.7, -0.3], abs=0.2))
    assert result.fun == pytest.approx(sum(measured) / len(measured), abs=1e-9)
    assert result.interval[0] < bowl(result.x) < result.interval[1] < result.interval[0] + 0.2


def test_a_correction_reaches_the_runs_before_and_after_an_edit():
    narrow = [agps.Variable("heat", 180, 150, 240, grid=1), OVEN[1]]
    with warnings.catch_warnings(action="ignore"), agps.Study(OVEN, cache="oven.agps") as study:
        _, wrong, *_ = measure(study, lambda request: waste(request) - 99 * (tuple(request.x) == (190, 30)), 300)
    with warnings.catch_warnings(action="ignore"), agps.Study(narrow, cache="oven.agps") as study:
        assert finish(study, waste).fun < 0
        study.correct(wrong.id, waste(wrong))
        assert finish(study, waste).fun == 0
    with agps.Study(OVEN, cache="oven.agps") as study:
        assert finish(study, waste).fun == 0


@pytest.mark.parametrize("when", [0, 4, 300])
def test_a_point_of_ones_own_is_used_whenever_it_comes(when):
    def two_valleys(request):
        point = getattr(request, "variables", request)
        return min(waste(point), (point["heat"] - 155) ** 2 / 9 + (point["minutes"] - 55) ** 2 / 9 - 1)

    with agps.Study(OVEN) as study:
        measure(study, two_valleys, when)
        id = study.add(point := {"Heat": 156, "minutes": 54}, two_valleys({"heat": 156, "minutes": 54}))
        assert study.add(point, two_valleys(study.request(id))) == id
        with warnings.catch_warnings(action="ignore"):
            assert finish(study, two_valleys).variables == {"heat": 155, "minutes": 55}


@pytest.mark.parametrize(
    ("point", "more", "message"),
    [
        ({"heat": 182}, {}, "no value for 'minutes'"),
        ({"heat": 182, "minutes": 30, "salt": 1}, {}, "'salt', which is no variable"),
        ({"heat": 182.5, "minutes": 30}, {}, "182.5"),
        ({"heat": 282, "minutes": 30}, {}, "282"),
        ({"heat": 182, "minutes": 30}, {"case": "hot"}, "the case 'hot'"),
        ({"heat": 182, "minutes": 30}, {"eps": 3}, "one of the study's precisions"),
    ],
)
def test_a_point_of_ones_own_must_be_one_of_the_problem(point, more, message):
    with agps.Study(OVEN) as study, pytest.raises(agps.ProblemError, match=message):
        study.add(point, 1.0, **more)


@pytest.mark.parametrize(
    "edited",
    [
        [*OVEN, agps.Variable("tin", "glass", choices=["clay", "steel", "glass"])],
        [agps.Variable("tin", "glass", choices=["glass", "steel"]), *OVEN[::-1]],
        [*OVEN, agps.Variable("tin", "glass", choices=["glass", "steel"]), agps.Variable("salt", 1, 0, 2, was=1)],
    ],
)
def test_measurements_and_pending_requests_outlast_an_edit(edited):
    def key(request):
        return frozenset(({"salt": 1} | dict(request.variables)).items())

    with agps.Study([*OVEN, agps.Variable("tin", "glass", choices=["glass", "steel"])], cache="oven.agps") as study:
        before, (out,) = measure(study, waste, 10), study.ask()
    with agps.Study(edited, cache="oven.agps") as study:
        assert [(each.id, key(each)) for each in study.pending] == [(out.id, key(out))]
        assert not set(map(key, measure(study, waste, 20))) & set(map(key, before))


def test_a_request_beyond_a_new_bound_is_named_and_can_still_be_told():
    with agps.Study(OVEN, cache="oven.agps") as study:
        (out,) = study.ask()
    narrow = [agps.Variable("heat", 220, 200, 250, grid=1), OVEN[1]]
    with pytest.warns(agps.AgpsWarning, match=f"{out.id} .* no longer pending"), agps.Study(narrow, cache="oven.agps"):
        pass
    with agps.Study(narrow, cache="oven.agps") as study:
        study.tell(out.id, -5.0)
        assert finish(study, waste).fun == 0
    with agps.Study(OVEN, cache="oven.agps") as study:
        assert (study.pending, study.result.fun) == ([], -5)


def test_a_changed_weight_is_named_and_once_withheld_costs_no_measurement():
    def asked(share, **options):
        cases = {"thin": {"thick": 1, "share": share}, "fat": {"thick": 3, "share": 1 - share}}
        options |= {"cases": cases, "derived": {"cost": "sum(share * loss)"}, "cache": "oven.agps"}
        with agps.Study([180.0], [(150, 250)], **options) as study:
            told = measure(study, lambda request: {"loss": (request.x[0] - 200 - request.case["thick"]) ** 2}, count)
        return {(each.x[0], each.case.name) for each in told}

    count = 6
    before, count = asked(0.8), 0
    with pytest.warns(agps.AgpsWarning, match=r"give withheld = \['share'\]"):
        asked(0.7)
    count = 6
    assert not asked(0.7, withheld=["share"]) & before


def test_answers_may_be_told_from_several_threads():
    with agps.Study([2.0] * 3, [(-5, 5)] * 3, accuracy=0.01) as study, ThreadPoolExecutor(6) as threads:
        while not study.done:
            list(threads.map(lambda each: study.tell(each.id, bowl(each.x)), study.pending or study.ask(6)))
    assert study.result.fun < 0.01


def test_a_study_goes_on_once_the_disk_has_room():
    script = """
        import resource, signal, agps

        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        usual = resource.getrlimit(resource.RLIMIT_FSIZE)
        with agps.Study([0.0], [(-5, 5)], cache="cache") as study:
            (request,) = study.ask()
            resource.setrlimit(resource.RLIMIT_FSIZE, (1, usual[1]))
            try:
                study.tell(request.id, 1.0)
            except agps.StoreError as error:
                resource.setrlimit(resource.RLIMIT_FSIZE, usual)
                print(error)
            study.tell(request.id, 1.0)
    """
    assert "try again" in subprocess.check_output([sys.executable, "-c", textwrap.dedent(script)], text=True)
    assert [each.cost for each in agps.load("cache").history] == [1]


@pytest.mark.parametrize("scatter", [0, 3])
def test_scatter_on_a_rig_with_grids_gets_a_caveat(scatter):
    warned = 0
    for seed in range(4):
        draw = random.Random(seed).gauss
        with agps.Study(OVEN, max_evaluations=150) as study:
            result = finish(study, lambda request, draw=draw: waste(request) + draw(0, scatter), 4)
        warned += "the cost is noisy" in result.message
    assert warned >= 3 if scatter else not warned


def test_a_study_stored_in_format_4_opens_whole():
    shutil.copytree(ROOT / "tests/store/format_4", "cache")
    with warnings.catch_warnings(action="ignore"), sample_run.study("cache", has_salt=True) as study:
        (out,) = study.pending
        assert (study.result.fun, study.result.variables) == (0.25, {"heat": 205, "salt": 1.0})
        asked = {tuple(each.x) for each in measure(study, sample_run.bake, 300)} - {tuple(out.x)}
        assert study.result.fun == 0
    assert not asked & {(180, 1), (190, 1), (205, 1)}


PROBLEM = """
    [variables]
    heat = { start = 180, lower = 150, upper = 250, grid = 1 }
    minutes = { start = 30, lower = 10, upper = 60, grid = 0.5 }
    [options]
    objective = "strength"
    maximize = true
"""


@pytest.fixture
def tell(here, capsys):
    """It takes a table with {0} and {1} for two ids, and returns all that the command says."""
    write(here, {"oven.toml": PROBLEM})
    main(["ask", "oven.toml", "-n", "2"])
    ids = [row["id"] for row in csv.DictReader(io.StringIO(capsys.readouterr().out))]

    def run(table, *words):
        write(here, {"told.csv": table.format(*ids)})
        main(["tell", "oven.toml", "told.csv", *words])
        return "".join(capsys.readouterr())

    return run


def outputs():
    return [dict(each.outputs) for each in agps.load("oven.agps").history]


def test_a_column_of_uncertainties_fails_no_row(tell):
    assert "rename it if it holds an uncertainty" in tell("id,strength,error\n{0},84,0.2")
    tell("id,strength,Error [MPa]\n{0},84,0.2")
    assert "1 failed" in tell("id,strength,Error\n{1},,it cracked")
    assert outputs() == [{"strength": 84, "Error": 0.2}, {}]


def test_nan_is_a_row_that_has_not_been_measured(tell):
    assert "told 1 answer; 1 without outputs" in tell("id,strength\n{0},84\n{1},NaN")


@pytest.mark.parametrize("table", ["id,strength [kPa]\n{1},80000", "id,strength\n,kPa\n{1},80000"])
def test_a_unit_that_changes_is_refused(tell, table):
    tell("id,strength [MPa]\n{0},84")
    assert "80000 kPa, but earlier in MPa" in tell(table)
    assert outputs() == [{"strength": 84}]


@pytest.mark.parametrize("table", ["id,strength,porosity\n{0},84,3.5", "id,porosity\n{0},3.5"])
def test_an_output_may_be_told_later(tell, table):
    tell("id,strength\n{0},84")
    assert "told 1 answer" in tell(table)
    assert "1 told before" in tell(table)
    assert outputs() == [{"strength": 84, "porosity": 3.5}]


def test_a_table_corrects_a_slip_on_request(tell):
    tell("id,strength\n{0},840\n{1},85")
    assert "agps tell --correct" in tell("id,strength\n{0},84")
    assert "best strength = 85," in tell("id,strength\n{0},84", "--correct")


def test_a_row_without_an_id_is_a_point_of_ones_own(tell):
    table = "id,heat,minutes,strength\n{0},180,30,84\n,222,41.5,90"
    assert "best strength = 90, at heat = 222.0, minutes = 41.5" in tell(table)
    assert "2 told before" in tell(table)
    assert "told 1 answer" in tell("heat,minutes,strength\n190,30,80")
    assert len(outputs()) == 3


def test_the_earlier_answers_count_before_a_new_start_is_measured():
    with agps.Study(OVEN, cache="oven.agps") as study:
        measure(study, waste, 6)
        best = study.result.fun
    with agps.Study([*OVEN, agps.Variable("salt", 2, 0, 5, was=1)], cache="oven.agps") as study:
        assert (study.result.fun, len(agps.load("oven.agps").history)) == (best, 6)


def test_an_answer_that_was_told_beside_a_new_variable_keeps_that_value_when_was_is_mended():
    def salted(was):
        return agps.Study([*OVEN, agps.Variable("salt", was, 0, 5, was=was)], cache="oven.agps")

    with agps.Study(OVEN, cache="oven.agps") as study:
        first, second = study.ask(2)
        study.tell(first.id, 9.0)
    with salted(1) as study:
        study.tell(second.id, 5.0)
    with salted(3) as study:
        assert [study.request(each.id).variables["salt"] for each in (first, second)] == [3, 1]


def test_an_answer_that_lacks_a_newly_limited_output_is_asked_for_under_its_id():
    with agps.Study(OVEN, cache="oven.agps") as study:
        (first,) = measure(study, waste, 1)
    with agps.Study(OVEN, constraints=agps.OutputConstraint("mass", upper=13), cache="oven.agps") as study:
        with pytest.warns(agps.AgpsWarning, match="asked again only for 'mass'"):
            assert [each.id for each in study.ask()] == [first.id]
        study.tell(first.id, {"mass": 12})
        assert (study.pending, study.result.outputs) == ([], {"cost": waste(first), "mass": 12})
