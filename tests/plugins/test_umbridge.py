import json
import math
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest

import agps
from agps.testing import ArrayContract, CaseContract, EvaluatorContract, SeedContract
from agps_http import UMBridgeEvaluator
from tests.helpers import ROOT
from tests.plugins.servers import scripted_servers
from tests.server.serving import started

POLL = {"step": 1, "method": "coordinate", "tol": 1}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("umbridge")
    with started(ROOT / "tests/server/umbridge_models.py", folder) as process:
        process.folder = folder
        yield process
        process.kill()  # it would finish the abandoned evaluations first


@pytest.fixture
def serve():
    """Starts a server of the model "m", which like the real ones queues its evaluations and never cancels one."""
    with scripted_servers() as start:

        def serve(model, output_sizes=lambda config: [1], input_sizes=lambda config: [1], workers=1):
            threads = ThreadPoolExecutor(workers)

            def answer(headers, body):
                if headers["route"] == "/Evaluate":
                    output = threads.submit(model, *body["input"][0], **body["config"]).result()
                    return 200, json.dumps({"output": output})
                key = "inputSizes" if headers["route"] == "/InputSizes" else "outputSizes"
                sizes = (input_sizes if key == "inputSizes" else output_sizes)(body["config"])
                return (500, "trouble") if sizes is None else (200, json.dumps({key: sizes}))

            return start(answer, description=(200, '{"models": ["m"]}')).url

        yield serve


class TestContract(EvaluatorContract):
    stops_work = False

    @pytest.fixture
    def evaluator(self, server, tmp_path):
        (server.folder / "heartbeat").unlink(missing_ok=True)
        (tmp_path / "heartbeat").symlink_to(server.folder / "heartbeat")
        return UMBridgeEvaluator(server.url, "bowl", precision_key="tol")


class TestCases(CaseContract):
    @pytest.fixture
    def evaluator(self, server):
        return UMBridgeEvaluator(server.url, "cases", precision_key="tol")


class TestSeeds(SeedContract):
    @pytest.fixture
    def evaluator(self, server):
        return UMBridgeEvaluator(server.url, "seeds", precision_key="tol")


class TestArrays(ArrayContract):
    @pytest.fixture
    def evaluator(self, server):
        return UMBridgeEvaluator(server.url, "arrays", "n", outputs={"cost": 0, "curve": {"vector": 1}})


def test_a_choice_goes_into_the_config_and_part_of_a_vector_is_an_array(server):
    x0 = [agps.Variable("metal", "steel", choices=["steel", "6061"]), agps.Variable("a", 0, step=1)]
    evaluator = UMBridgeEvaluator(server.url, "metals", outputs={"cost": 0, "rest": {"vector": -1, "start": 1}})
    result = agps.optimize_sync(evaluator, x0, derived={"half": "a / 2"}, method="coordinate", tol=1)
    assert (result.variables, result.outputs["rest"].tolist()) == ({"metal": "6061", "a": 1}, [4, 7])
    with pytest.raises(agps.ProblemError, match="the choice 'metal' is sent in the config"):
        agps.optimize_sync(UMBridgeEvaluator(server.url, "metals", config={"metal": "tin"}), x0)
    with pytest.raises(agps.ProblemError, match="2 input values but there are 1 variables besides the choices"):
        agps.optimize_sync(UMBridgeEvaluator(server.url, "bowl"), x0)


def test_several_vectors_named_precisions_and_non_finite_outputs(server):
    outputs = {"cost": 1, "first": 0, "low": 2, "lost": 3}
    evaluator = pickle.loads(pickle.dumps(UMBridgeEvaluator(server.url, "parts", config={"gain": 3}, outputs=outputs)))
    result = anyio.run(evaluator.evaluate, agps.Request.of({"u": 2, "v": 0, "w": 5}, {"cells": 10}))
    assert math.isnan(result.pop("lost"))
    assert result == {"cost": 50, "first": 6, "low": -math.inf}


@pytest.mark.parametrize(
    ("arguments", "count", "eps", "message"),
    [
        ({"model": "bowel", "precision_key": "tol"}, 2, 1, "did you mean 'bowl'"),
        ({"model": "bowl", "precision_key": "tol"}, 3, 1, "takes 2 input values but there are 3"),
        ({"model": "bowl"}, 2, 1, "give precision_key"),
        ({"model": "bowl", "precision_key": "tol"}, 2, None, "there is no precision"),
        ({"model": "bowl", "precision_key": "tol", "config": {"tol": 1}}, 2, 1, "drop it from config"),
        ({"model": "parts"}, 3, None, "gives 4 output values"),
        ({"model": "parts", "outputs": {"cost": 4}}, 3, None, "gives 4 output values"),
        ({"model": "parts", "outputs": {"cost": [1, -3]}}, 3, None, "gives 4 output values"),
        ({"model": "parts", "outputs": {"cost": [1]}}, 3, None, "a vector and a place"),
        ({"model": "parts", "outputs": {"cost": {"vector": 2}}}, 3, None, "gives 4 output values"),
        ({"model": "parts", "outputs": {"cost": {"vector": 1, "stop": 3}}}, 3, None, "gives 4 output values"),
        ({"model": "parts", "outputs": {"cost": {"vectr": 1}}}, 3, None, "did you mean 'vector'"),
        ({"model": "parts", "outputs": {"cost": {"start": 1}}}, 3, None, "give whole numbers"),
        ({"model": "arrays", "precision_key": "n", "outputs": {"a": {"vector": 1}}}, 1, 3 * 10**6, "takes 3,000,000"),
        ({"model": "parts", "config": {"gain": math.inf}}, 3, None, "use finite numbers"),
    ],
)
def test_a_wrong_set_up_is_named_before_any_evaluation(server, arguments, count, eps, message):
    with pytest.raises(agps.ProblemError, match=message):
        agps.optimize_sync(UMBridgeEvaluator(server.url, **arguments), [0] * count, precision=eps)


def test_the_fingerprint_covers_what_selects_the_result():
    changes = [{}, {"model": "n"}, {"config": {"a": 1}}, {"precision_key": "t"}, {"outputs": {"cost": 1}}]
    changes += [{"version": "2"}, {"url": "http://127.0.0.1:2"}]
    base = {"url": "http://127.0.0.1:1", "model": "m"}
    assert len({repr(UMBridgeEvaluator(**base | change).fingerprint) for change in changes}) == len(changes)


@pytest.mark.parametrize("workers", [1, 2])
def test_points_behind_an_abandoned_one_do_not_time_out(serve, workers):
    def model(x):
        time.sleep(1.3 if x == 1 else 0)
        return [[abs(x + 2)]]

    result = agps.optimize_sync(UMBridgeEvaluator(serve(model), "m"), [0], timeout=0.5, workers=workers, **POLL)
    assert result.x == [-2]
    assert {each.x for each in result.history if each.status == "failed"} <= {(1,)}


def test_a_server_that_has_shown_a_spare_worker_still_has_its_points_timed(serve):
    over = threading.Event()

    def model(x):
        over.wait(None if x in (1, -3) else 0.15)
        return [[abs(x + 2)]]

    try:
        result = agps.optimize_sync(UMBridgeEvaluator(serve(model, workers=4), "m"), [0], timeout=0.6, **POLL)
    finally:
        over.set()
    assert [each.x for each in result.history if each.status == "failed"] == [(1,), (-3,)]


@pytest.mark.anyio
async def test_sizes_are_asked_for_once(serve):
    asked = []
    url = serve(lambda x, tol: [[x]], input_sizes=lambda config: asked.append(config["tol"]) or [1])
    evaluator = UMBridgeEvaluator(url, "m", "tol")
    async with anyio.create_task_group() as tasks:
        for tol in (1, 2) * 3:
            tasks.start_soon(evaluator.evaluate, agps.Request.of({"x": 0}, tol))
    assert sorted(asked) == [1, 2]


def test_trouble_with_the_sizes_names_its_route_and_blames_no_point(serve):
    url = serve(lambda x, tol: [[x]], input_sizes=lambda config: [1] if config["tol"] == 1 else None)
    with pytest.raises(agps.EvaluatorUnavailableError, match="/InputSizes replied 500: trouble"):
        anyio.run(UMBridgeEvaluator(url, "m", "tol").evaluate, agps.Request.of({"x": 0}, 2))
    slow = serve(None, input_sizes=lambda config: time.sleep(1.5) or [1])
    with pytest.raises(agps.EvaluatorUnavailableError, match="/InputSizes takes the connection but gives no reply"):
        UMBridgeEvaluator(slow, "m", connect_timeout=0.2).validate(agps.Request.of({"x": 0}))


@pytest.mark.parametrize(
    ("vectors", "position", "advice"),
    [
        (lambda field: [field, [7]], 2, r"as cost = \[1, 0\]"),
        (lambda field: [[*field, 7]], 2, "counts from the end"),
        (lambda field: [field, [7]], [1, 0], None),
        (lambda field: [[*field, 7]], [0, -1], None),
        (lambda field: [[7, *field]], 0, None),
        (lambda field: [[0, 7], field], 1, None),
    ],
)
def test_outputs_whose_sizes_change_with_the_precision(serve, vectors, position, advice):
    url = serve(lambda x, cells: vectors([0] * cells), lambda config: list(map(len, vectors([0] * config["cells"]))))
    evaluator = UMBridgeEvaluator(url, "m", "cells", outputs={"cost": position})
    coarse, fine = (agps.Request.of({"x": 0}, cells) for cells in (2, 4))
    evaluator.validate(coarse)
    assert anyio.run(evaluator.evaluate, coarse) == {"cost": 7}
    if advice:
        with pytest.raises(agps.ProblemError, match=advice):
            anyio.run(evaluator.evaluate, fine)
    else:
        assert anyio.run(evaluator.evaluate, fine) == {"cost": 7}


def test_a_reply_of_other_sizes_than_the_model_declares_fails_its_point(serve):
    url = serve(lambda x: [[0], [7, 8]], lambda config: [2, 1])
    with pytest.raises(agps.EvaluationError, match=r"sizes \[1, 2\], not \[2, 1\]"):
        agps.optimize_sync(UMBridgeEvaluator(url, "m", outputs={"cost": 1}), [0])
