"""examples/web_service.py on a real server. Its simulations wait for permits, so that the order is certain."""

import importlib.util
import socket
import threading

import anyio
import httpx2
import pytest
import uvicorn

from tests.helpers import ROOT, wait_until

MEASURED = {"times": [1, 2, 4, 7, 10], "temperatures": [71.6, 58.7, 41.0, 28.4, 23.7]}


class Gate:
    """Lets so many simulations finish, and holds the rest."""

    def __init__(self, simulate):
        self.simulate, self.permits, self.held, self.finished = simulate, 0, 0, []

    async def __call__(self, x, eps):
        self.held += 1
        try:
            while not self.permits:  # noqa: ASYNC110
                await anyio.sleep(0.01)
        finally:
            self.held -= 1
        self.permits -= 1
        outputs = await self.simulate(x, eps)
        self.finished.append(x.tolist())
        return outputs


@pytest.fixture
def service():
    spec = importlib.util.spec_from_file_location("web_service", ROOT / "examples/web_service.py")
    spec.loader.exec_module(example := importlib.util.module_from_spec(spec))
    gate = example.cooling = Gate(example.cooling)
    example.SOLVER_SECONDS = 0
    server = uvicorn.Server(uvicorn.Config(example.app, log_config=None, ws="none"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        (thread := threading.Thread(target=server.run, args=([listener],))).start()
        try:
            with httpx2.Client(base_url=url, trust_env=False, timeout=60) as client:
                yield client, gate
        finally:
            server.should_exit = True
            thread.join()


def ended(client, path):
    wait_until(lambda: client.get(path).json()["status"] != "running", 60)
    return client.get(path).json()


def test_requests_are_answered_during_a_fit(service):
    client, gate = service
    assert client.post("/fits", json=MEASURED).status_code == 202
    wait_until(lambda: gate.held)
    assert client.get("/fits/0").json()["status"] == "running"
    assert client.get("/fits/1").status_code == 404
    assert gate.finished == []

    gate.permits = 1000
    fit = ended(client, "/fits/0")
    assert fit["status"] == "converged"
    assert fit["variables"] == pytest.approx({"initial": 89.9, "rate": 0.3}, rel=0.02)
    assert 0 < fit["standard_errors"]["rate"] < 0.01


def test_cancelling_keeps_the_best_point(service):
    client, gate = service
    client.post("/fits", json=MEASURED)
    gate.permits = 6
    wait_until(lambda: len(gate.finished) == 6 and gate.held and client.get("/fits/0").json()["variables"])
    before, after = client.get("/fits/0").json(), client.delete("/fits/0").json()
    assert (before["status"], after["status"], gate.held) == ("running", "stopped", 0)
    assert after["sum_of_squares"] <= before["sum_of_squares"]
    assert list(after["variables"].values()) in gate.finished[1:]


def test_a_fit_that_has_no_result_leaves_the_server_up(service):
    client, gate = service
    assert client.post("/fits", json=MEASURED | {"times": [1, 2]}).status_code == 422
    client.post("/fits", json=MEASURED)
    assert client.delete("/fits/0").json()["sum_of_squares"] is None
    gate.permits = 1000
    client.post("/fits", json=MEASURED | {"times": [1, 2, 4, 7, 1000]})
    assert ended(client, "/fits/1")["status"] == "failed"
    assert client.get("/fits/0").json()["status"] == "stopped"
