"""Runs on two hosts that share a cache, where each host has locks of its own."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import agps
from agps.store import lease
from agps.store.journal import JournalWriter, is_held
from agps.store.records import FORMAT, Opened


@pytest.fixture
def move_to(monkeypatch):
    monkeypatch.setattr("agps.disk.lock", lambda descriptor, shared: None)
    monkeypatch.setattr(lease, "RENEWAL", 0.05)
    monkeypatch.setattr(lease, "TERM", 2.0)
    return lambda host: monkeypatch.setattr("socket.gethostname", lambda: host)


def test_a_second_host_gets_a_journal_of_its_own(move_to, tmp_path):
    def run(**more):
        return agps.optimize_sync(lambda x: (x[0] - 1) ** 2, [3.0], cache=tmp_path, **more)

    def meanwhile(event):
        if isinstance(event, agps.events.Iteration) and not others:
            move_to("second")
            others.append(agps.load(tmp_path).state)
            with pytest.warns(agps.AgpsWarning, match="another run is using"), ThreadPoolExecutor() as threads:
                others.append(threads.submit(run).result().success)
            move_to("first")

    others = []
    move_to("first")
    assert run(callback=meanwhile).success
    assert others == ["running", True]
    assert [each.read_text().count('"run_started"') for each in (tmp_path / "runs").iterdir()] == [1, 1]


@pytest.mark.parametrize("has_ended", [False, True])
def test_a_host_that_has_slept_through_a_take_over_writes_no_more(move_to, tmp_path, monkeypatch, has_ended):
    move_to("first")
    (tmp_path / "runs").mkdir()
    with monkeypatch.context() as asleep:
        asleep.setattr(lease.Lease, "_renew", lambda self: None)
        first = JournalWriter(path := tmp_path / "runs/run.jsonl")
    move_to("second")
    assert is_held(path)
    began, second = time.monotonic(), JournalWriter(path)
    assert time.monotonic() - began >= lease.TERM
    second.append(Opened(FORMAT, {}))
    second.flush(durable=False)
    if has_ended:
        second.close()
    first.append(Opened(FORMAT, {}))
    with pytest.raises(OSError, match="another host has taken over"):
        first.flush(durable=False)
    first.close()
    assert (path.read_text().count("\n"), (tmp_path / "run.host").exists()) == (1, not has_ended)
    second.close()
