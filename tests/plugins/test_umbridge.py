import math
import pickle

import anyio
import pytest

import agps
from agps.testing import EvaluatorContract
from agps_http import UMBridgeEvaluator
from tests.helpers import ROOT
from tests.server.serving import started


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("umbridge")
    with started(ROOT / "tests/server/umbridge_models.py", folder) as process:
        process.folder = folder
        yield process
        process.kill()  # it would finish the abandoned evaluations first


class TestContract(EvaluatorContract):
    stops_work = False

    @pytest.fixture
    def evaluator(self, server, tmp_path):
        (server.folder / "heartbeat").unlink(missing_ok=True)
        (tmp_path / "heartbeat").symlink_to(server.folder / "heartbeat")
        return UMBridgeEvaluator(server.url, "bowl", precision_key="tol")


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
