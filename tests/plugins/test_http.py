"""The client against servers that misbehave on cue. tests/server has it against `agps serve`."""

import contextlib
import email.utils
import json
import math
import pickle
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import anyio
import httpx2
import pytest

import agps
from agps_http import HttpEvaluator
from agps_http.addresses import read_addresses
from agps_http.replies import read_retry_after

POINT = agps.Request.of({"a": 1.0}, 0.5)
SECRET = 'hunter2/"<&>-secret'


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.answer(*self.server.description)

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["content-length"])))
        posts, script = self.server.posts, self.server.script
        posts.append(body)
        step = script[min(len(posts), len(script)) - 1]
        if reply := step(self.headers, body) if callable(step) else step:  # else the connection is just closed
            self.answer(*reply)

    def answer(self, status, text, headers=()):
        with contextlib.suppress(ConnectionError):
            self.send_response(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def serve():
    """Starts a server that answers POSTs by a script, whose last step repeats."""
    with contextlib.ExitStack() as stack:

        def start(*script, description=(405, "")):
            server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
            server.script, server.description, server.posts = script, description, []
            server.url = f"http://127.0.0.1:{server.server_port}"
            threading.Thread(target=server.serve_forever, args=(0.005,)).start()
            stack.callback(server.shutdown)
            return server

        yield start


@pytest.fixture
def dead_url():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"


def client(url, **options):
    return HttpEvaluator(url, **{"retries": 2, "backoff": 0.001} | options)


def ask(url, **options):
    return anyio.run(client(url, **options).evaluate, POINT)


def test_nothing_but_connecting_has_a_time_out(serve, monkeypatch):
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
        ((200, "[" * 100_000), agps.EvaluationError, "expected a JSON number"),
        ((200, "1" * 2**21), agps.EvaluationError, "raise max_reply_bytes"),
        ((400, '{"error": "no such variable"}'), agps.ProblemError, "no such variable"),
        ((404, ""), agps.ProblemError, "check url"),
        ((307, "", [("Location", "/other")]), agps.ProblemError, "give the final url"),
        ((401, ""), agps.EvaluatorUnavailableError, "check token_env"),
    ],
    ids=range(10),
)
def test_each_refusal_is_readable_and_is_not_retried(serve, reply, kind, message):
    server = serve(reply)
    with pytest.raises(kind, match=message):
        ask(server.url)
    assert len(server.posts) == 1


def test_non_finite_numbers(serve):
    server = serve((200, '{"a": "-inf", "b": Infinity, "an inf": -inf, "d": nan, "e": null}'))
    assert repr(ask(server.url)) == "{'a': -inf, 'b': inf, 'an inf': -inf, 'd': nan, 'e': nan}"
    with pytest.raises(agps.ProblemError, match="use finite numbers"):
        anyio.run(client(server.url).evaluate, agps.Request.of({"a": math.inf}))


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
    def cost(_, body):
        return 200, str(abs(body["variables"]["x0"] - 3))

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
