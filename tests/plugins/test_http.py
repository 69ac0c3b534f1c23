"""The client against servers that misbehave on cue. tests/server has it against `agps serve`."""

import email.utils
import json
import math
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time

import anyio
import httpx2
import pytest

import agps
from agps.plugin import read_outputs
from agps_http import HttpEvaluator
from agps_http.addresses import read_addresses
from agps_http.replies import read_retry_after
from tests.plugins.servers import scripted_servers

POINT = agps.Request.of({"a": 1.0}, 0.5)
POLL = {"step": 1, "method": "coordinate", "tol": 1}
SECRET = 'hunter2/"<&>-secret'


@pytest.fixture
def serve():
    with scripted_servers() as start:
        yield start


@pytest.fixture
def silent():
    """A socket that takes connections and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield listener, f"http://127.0.0.1:{listener.getsockname()[1]}"


@pytest.fixture
def dead_url():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"


def cost(_, body):
    return 200, str(abs(body["variables"]["x0"] - 3))


def client(url, **options):
    return HttpEvaluator(url, **{"retries": 2, "backoff": 0.001} | options)


def ask(url, **options):
    return anyio.run(client(url, **options).evaluate, POINT)


def test_a_simulation_has_no_time_out_but_for_connecting(serve, monkeypatch):
    seen, send = [], httpx2.AsyncHTTPTransport.handle_async_request

    async def spy(self, request):
        seen.append(request.extensions["timeout"])
        return await send(self, request)

    monkeypatch.setattr(httpx2.AsyncHTTPTransport, "handle_async_request", spy)
    server = serve(lambda *_: time.sleep(0.7) or (200, "2"))
    assert ask(server.url, connect_timeout=0.5) == 2
    assert server.posts == [{"variables": {"a": 1.0}, "eps": 0.5}]
    assert seen[-1] == {"connect": 0.5, "read": None, "write": None, "pool": None}


@pytest.mark.parametrize(
    ("reply", "kind", "message"),
    [
        ((500, "<html><style>p{}</style><h1>Mesh &amp; solver</h1>"), agps.EvaluationError, "500: Mesh & solver$"),
        ((422, '{"error": "diverged\\u001b[2J"}'), agps.EvaluationError, r"422: diverged\\x1b"),
        ((200, "<p>Please log in</p>"), agps.EvaluationError, "expected a JSON number.*Please log in"),
        ((200, '{"cost": "low"}'), agps.EvaluationError, "output 'cost' is not a number"),
        ((200, '{"a": [1, [2]]}'), agps.EvaluationError, "an element of output 'a' is not a number"),
        ((200, "[1, true]"), agps.EvaluationError, "an element of the cost is not a number"),
        ((200, "", [("Content-Length", str(2**40))]), agps.EvaluationError, "raise max_reply_bytes"),
        ((200, "[" * 100_000), agps.EvaluationError, "expected a JSON number"),
        ((200, "1" * 2**21), agps.EvaluationError, "raise max_reply_bytes"),
        ((400, '{"error": "no such variable"}'), agps.ProblemError, "no such variable"),
        ((404, ""), agps.ProblemError, "check url"),
        ((307, "", [("Location", "/other")]), agps.ProblemError, "give the final url"),
        ((401, ""), agps.EvaluatorUnavailableError, "check token_env"),
    ],
    ids=range(13),
)
def test_each_refusal_is_readable_and_is_not_retried(serve, reply, kind, message):
    server = serve(reply)
    with pytest.raises(kind, match=message):
        ask(server.url, max_reply_bytes=2**20)
    assert len(server.posts) == 1


def test_too_many_numbers_are_refused_before_they_are_parsed(serve):
    server = serve((200, '{"cost": 1, "damage": [' + "0," * 5_000_000 + "1]}"))
    with pytest.raises(agps.EvaluationError, match="about 5,000,001 values, more than the 2,000,000"):
        ask(server.url)


def test_non_finite_numbers(serve):
    server = serve((200, '{"a": "-inf", "b": Infinity, "an inf": -inf, "d": nan, "e": null}'))
    assert repr(ask(server.url)) == "{'a': -inf, 'b': inf, 'an inf': -inf, 'd': nan, 'e': nan}"
    with pytest.raises(agps.ProblemError, match="use finite numbers"):
        anyio.run(client(server.url).evaluate, agps.Request.of({"a": math.inf}))


@pytest.mark.parametrize("text", ["[%s]", '{"cost": [%s]}'])
def test_arrays_in_any_spelling(serve, text):
    outputs = read_outputs(ask(serve((200, text % '1, -0, "NaN", null, nan, -inf, Infinity, 1e-3')).url))
    assert repr(outputs["cost"].tolist()) == "[1.0, -0.0, nan, nan, nan, -inf, inf, 0.001]"


def test_retries_back_off_and_honour_retry_after(serve, monkeypatch):
    waits = []

    async def sleep(seconds):
        waits.append(seconds)

    monkeypatch.setattr(anyio, "sleep", sleep)
    assert ask(serve((503, ""), None, (429, "", [("Retry-After", "900")]), (200, "7")).url, retries=3, backoff=1) == 7
    assert [wait for wait in waits if wait] == [1, 2, 4, pytest.approx(900, abs=120)]
    assert read_retry_after(email.utils.formatdate(time.time() + 900, usegmt=True)) == pytest.approx(900, abs=120)
    assert read_retry_after("soon") == 0
    with pytest.raises(agps.EvaluatorUnavailableError, match="left alone"):
        ask(serve((503, "", [("Retry-After", "86400")])).url)


def test_a_dead_server_ends_the_run_but_a_point_that_breaks_the_connection_does_not(serve, dead_url):
    with pytest.raises(agps.EvaluatorUnavailableError, match=r"after 2 retries.*cannot be reached"):
        agps.optimize_sync(client(dead_url), [0])
    with pytest.raises(agps.EvaluationError, match="closed the connection"):
        ask(serve(None).url)


def test_a_run_resumes_after_an_outage(serve, tmp_path):
    server = serve(cost, cost, (503, "down"))
    options = {"step": 1, "method": "coordinate", "tol": 1, "cache": tmp_path}
    with pytest.raises(agps.EvaluatorUnavailableError, match="503: down"):
        agps.optimize_sync(client(server.url), [0], **options)
    server.script = [cost]
    result = agps.optimize_sync(client(server.url), [0], **options)
    assert (result.x, result.failed) == ([3], 0)
    assert [post["variables"]["x0"] for post in server.posts].count(0) == 1


@pytest.mark.anyio
async def test_a_pool_spreads_the_load_and_passes_over_a_dead_member(serve, dead_url):
    together = threading.Barrier(2, timeout=30)
    servers = [serve(lambda *_: (200, str(together.wait()))) for _ in range(2)]
    evaluator = client([dead_url, *(server.url for server in servers)], retries=0)
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(evaluator.evaluate, POINT)
        tasks.start_soon(evaluator.evaluate, POINT)
    assert [len(server.posts) for server in servers] == [1, 1]


def test_the_fingerprint_is_the_simulation_not_the_member(serve, dead_url):
    one, two, other = (serve(description=(200, json.dumps({"fingerprint": name}))).url for name in "aab")
    assert client(one).fingerprint == client([dead_url, two]).fingerprint != client(other).fingerprint
    with pytest.raises(agps.ProblemError, match="serve different simulations"):
        client([one, other]).validate(POINT)
    one, two = serve().url, serve().url
    assert client([one, two]).fingerprint == client([two, one]).fingerprint != client(one).fingerprint
    assert client(one, version="1").fingerprint == client(two, version="1").fingerprint


def test_secrets_reach_the_server_and_nothing_else(serve, monkeypatch, tmp_path):
    def echo(headers, body):
        assert (headers["authorization"], headers["x-api-key"]) == (f"Bearer {SECRET}", SECRET)
        text = {0: json.dumps({"cost": 1, SECRET: 2}), 1: json.dumps(dict(headers))}.get(body["variables"]["x0"])
        return (500, "." * 992 + SECRET * 200) if text is None else (200, text)

    monkeypatch.setenv("KEY", SECRET)
    evaluator = client(serve(echo).url + "/?key=hunter2", token_env="KEY", headers={"X-Api-Key": "${KEY}"})
    result = agps.optimize_sync(evaluator, [0], step=1, method="coordinate", tol=1, cache=tmp_path)
    assert ["***" in each.error for each in result.history[1:]] == [True, True]
    assert not any(b"hunter2" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert SECRET.encode() not in pickle.dumps(evaluator)
    before = evaluator.fingerprint
    monkeypatch.setenv("KEY", "another")
    assert pickle.loads(pickle.dumps(evaluator)).fingerprint == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"url": "http://me:hunter2@127.0.0.1"}, "user name or password"),
        ({"url": "me:hunter2@127.0.0.1"}, "not a valid http"),
        ({"url": "http://127.0.0.1:hunter2"}, "not a valid http"),
        ({"url": []}, "neither a URL nor a list"),
        ({"headers": {"Authorization": "Bearer hunter2"}}, "put it in an environment variable"),
        ({"headers": {"X-Note": "a\nhunter2"}}, "one line"),
        ({"token_env": "hunter2"}, "is not set"),
        ({"token_env": "NO_SUCH_TOKEN"}, "NO_SUCH_TOKEN .* is not set"),
        ({"retries": -1}, "at least 0"),
        ({"ca_file": "missing.pem"}, "give a PEM file"),
    ],
)
def test_bad_settings(dead_url, options, message):
    with pytest.raises(agps.ProblemError, match=message) as caught:
        client(**{"url": dead_url} | options).validate(POINT)
    assert "hunter2" not in str(caught.value)


def test_loopback_never_goes_through_a_proxy(serve, monkeypatch):
    proxy = serve((200, "1"))
    monkeypatch.setenv("http_proxy", proxy.url)
    monkeypatch.setenv("no_proxy", "")
    assert ask(serve((200, "2")).url) == 2
    addresses = read_addresses(["http://localhost", "http://[::1]:1", "http://model.invalid"])
    assert [address.proxy for address in addresses] == [None, None, proxy.url]


@pytest.mark.parametrize(
    ("entry", "exempt", "other"),
    [
        ("10.0.0.0/8", "10.2.3.4:81", "11.2.3.4"),
        ("10.0.0.1/8", "10.2.3.4", "10.example.test"),
        ("*.example.test", "a.b.Example.test", "notexample.test"),
        ("example.test", "example.test", "notexample.test"),
        ("example.test:80", "a.example.test", "example.test:81"),
        ("fd00::1", "[fd00:0::1]:81", "[fd00::2]"),
        ("[fd00::1]:81", "[fd00::1]:81", "[fd00::1]"),
        ("fd00::/8", "[fd12::1]", "[fe00::1]"),
        ("http://a.test", "a.test", "b.test"),
        ("*", "a.test", None),
    ],
)
def test_no_proxy_chooses_the_route(entry, exempt, other, monkeypatch):
    monkeypatch.setenv("http_proxy", "127.0.0.1:1")
    monkeypatch.setenv("no_proxy", f"[broken, 1.2.3.4/99,, https://b.test, {entry} ")
    assert read_addresses(f"http://{exempt}")[0].proxy is None
    assert other is None or read_addresses(f"http://{other}")[0].proxy == "http://127.0.0.1:1"


def test_waiting_for_a_busy_server_fails_no_point(serve):
    refusals = [(408, ""), (425, ""), (429, "", [("Retry-After", "0.7")]), (500, "", [("Retry-After", "0.01")])]
    result = agps.optimize_sync(client(serve(cost, *refusals, cost).url, retries=4), [0], timeout=0.5, **POLL)
    assert (result.x, result.failed) == ([3], 0)


def test_time_in_the_queue_of_a_server_that_names_its_workers_is_not_counted(serve):
    worker = threading.Lock()

    def one_at_a_time(_, body):
        with worker:
            time.sleep(0.15)
        return 200, str(sum(map(abs, body["variables"].values())))

    server = serve(one_at_a_time, description=(200, '{"workers": 1}'))
    result = agps.optimize_sync(client(server.url), [0] * 3, timeout=0.6, workers=6, **POLL)
    assert (result.nfev, result.failed) == (7, 0)


def test_a_silent_server_is_passed_over_or_named(serve, silent):
    _, url = silent
    result = agps.optimize_sync(client([url, serve(cost).url], connect_timeout=0.3), [0], workers=2, **POLL)
    assert (result.x, result.failed) == ([3], 0)
    with pytest.raises(agps.EvaluatorUnavailableError, match=f"{url}/ takes the connection but gives no reply"):
        client(url, connect_timeout=0.05).validate(POINT)


@pytest.mark.anyio
async def test_the_wait_for_a_silent_server_can_be_cancelled_in_its_thread(silent):
    listener, url = silent
    validate, ended = client(url, connect_timeout=600).validate, threading.Event()

    def work():
        try:
            validate(POINT)
        finally:
            ended.set()

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(lambda: anyio.to_thread.run_sync(work, abandon_on_cancel=True))
        await anyio.wait_readable(listener)
        tasks.cancel_scope.cancel()
    assert await anyio.to_thread.run_sync(ended.wait, 30)


@pytest.mark.posix
def test_ctrl_c_ends_the_wait_for_a_silent_server(silent):
    listener, url = silent
    script = f"""if True:
        import agps, agps_http, signal

        signal.signal(signal.SIGINT, signal.default_int_handler)
        agps.optimize_sync(agps_http.HttpEvaluator("{url}", connect_timeout=600), [1])
    """
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as run:
        try:
            with listener.accept()[0]:
                run.send_signal(signal.SIGINT)
                assert b"KeyboardInterrupt" in run.communicate(timeout=60)[1]
        finally:
            run.kill()


def test_a_server_that_hangs_during_the_run_is_not_taken_for_a_row_of_bad_points(serve):
    over = threading.Event()

    def hang(*_):
        server.description = lambda: over.wait() and (200, "")
        over.wait()

    server = serve(cost, hang)
    try:
        with pytest.raises(agps.EvaluatorUnavailableError, match="gives no reply"):
            agps.optimize_sync(client(server.url, connect_timeout=0.15, retries=0), [0], timeout=1.2, **POLL)
    finally:
        over.set()
    assert len(server.posts) == 2


def test_a_gateway_may_forbid_get(serve):
    assert agps.optimize_sync(client(serve(cost, description=(403, "")).url), [0], **POLL).x == [3]
    for refusing in (serve((403, ""), description=(403, "")), serve(cost, description=(401, ""))):
        with pytest.raises(agps.EvaluatorUnavailableError, match="access refused"):
            agps.optimize_sync(client(refusing.url), [0], **POLL)


def test_a_server_can_stop_the_run_and_tell_of_its_surroundings(serve):
    server, plain = serve((409, '{"stop": true}'), description=(200, '{"surroundings": "abc"}')), serve()
    with pytest.raises(agps.Stop):
        ask(server.url)
    assert anyio.run(client([server.url + "/?key=1", plain.url]).surroundings) == {server.url + "/": "abc"}
