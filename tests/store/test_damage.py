"""Whatever happens to a cache directory, the message is clear and no stored result is lost."""

import contextlib
import errno
import json
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import anyio
import pytest

import agps
from agps.store import index
from agps.store.journal import is_held
from tests.helpers import bowl, solve

OPTIONS = {"step": 1, "tol": 0.01, "method": "coordinate"}


@pytest.fixture
def cache(tmp_path):
    solve(bowl, [2, 2], cache=tmp_path, **OPTIONS)
    return tmp_path


def rerun(cache, **changes):
    return solve(bowl, [2, 2], cache=cache, **OPTIONS | changes)


def edit_journal(cache, change):
    journal = agps.load(cache).journal
    journal.write_bytes(change(journal.read_bytes()))


def test_a_journal_cut_anywhere_resumes_to_the_same_end(cache):
    whole, journal = rerun(cache), agps.load(cache).journal
    content = journal.read_bytes()
    for length in (*range(0, len(content), len(content) // 13), content.rindex(b"},") + 1, len(content) - 1):
        journal.write_bytes(content[:length])
        torn = length and b"\n" not in content[length - 1 : length + 1]
        with pytest.warns(agps.AgpsWarning, match="cut short") if torn else contextlib.nullcontext():
            result = rerun(cache)
        assert (result.nfev, result.x.tolist()) == (0, whole.x.tolist())
        assert rerun(cache).nfev == 0  # and the tear is not reported again


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: b"\xef\xbb\xbf" + text,
        bytes.rstrip,
        lambda text: text + b"\n\n",
    ],
)
def test_a_journal_saved_by_an_editor_reads_the_same(cache, saved):
    history = agps.load(cache).history
    edit_journal(cache, saved)
    assert rerun(cache).nfev == 0
    assert agps.load(cache).history == history


def test_a_changed_digit_is_never_read_as_a_result(cache):
    fun = agps.load(cache).end.cost
    shutil.rmtree(cache / "index")
    edit_journal(cache, lambda text: text.replace(b'"cost":%r' % bowl([1, 1]), b'"cost":-1.78', 1))
    with pytest.warns(agps.AgpsWarning) as caught:
        assert rerun(cache).fun == fun
    assert any("1 damaged lines" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    "damage",
    [Path.unlink, lambda path: path.write_bytes(b"x" * 9000), lambda path: path.write_bytes(path.read_bytes()[:5000])],
)
def test_a_lost_database_is_rebuilt_from_the_journal(cache, damage):
    damage(cache / "index/cache.db")
    with pytest.warns(agps.AgpsWarning, match="rebuilding it from the journals"):
        assert rerun(cache).nfev == 0
    assert rerun(cache, method="hooke-jeeves", max_evaluations=1).history[0].status == "cached"


@contextlib.contextmanager
def locked(folder, mode="normal"):
    with contextlib.closing(sqlite3.connect(folder / "cache.db", isolation_level=None)) as other:
        other.execute(f"PRAGMA locking_mode = {mode}")
        other.execute("BEGIN EXCLUSIVE")
        yield


@pytest.mark.parametrize("mode", ["normal", "exclusive"])
def test_a_busy_database_is_left_alone_and_the_journal_answers(cache, mode, monkeypatch, recwarn):
    monkeypatch.setattr(index, "LOCK_SECONDS", 0.01)
    (cache / "index/witness").touch()
    with locked(cache / "index", mode):
        assert rerun(cache, method="hooke-jeeves", max_evaluations=1).history[0].status == "cached"
    assert (cache / "index/witness").exists()
    assert not any("damaged" in str(each.message) for each in recwarn)


@pytest.mark.parametrize("networked", [False, True])
def test_what_a_busy_database_missed_is_written_later(tmp_path, networked, monkeypatch):
    monkeypatch.setattr(index, "LOCK_SECONDS", 0.01)
    with contextlib.closing(index.Index(tmp_path, networked)) as database:
        with locked(tmp_path):
            database.put({"early": {"cost": 1}})
            assert (database.busy, database.get("early")["cost"], database.get("late")) == (True, 1, None)
        database.put({"late": {"cost": 2}})
    with contextlib.closing(index.Index(tmp_path, networked)) as database:
        assert [database.get(key)["cost"] for key in ("early", "late")] == [1, 2]


def test_a_dollar_in_the_path_is_no_variable(tmp_path, monkeypatch):
    monkeypatch.setenv("CASE", "elsewhere")
    rerun(tmp_path / "$CASE")
    assert list(tmp_path.rglob("cache.db")) == [tmp_path / "$CASE/index/cache.db"]
    assert not (tmp_path / "elsewhere").exists()


@pytest.mark.parametrize(
    ("fork", "ending"), [("os.fork", "os._exit(0)"), ("ctypes.PyDLL(None).fork", "journal.close()")]
)
@pytest.mark.posix
def test_a_forked_child_does_not_keep_the_journal_locked(tmp_path, fork, ending):
    script = f"""if True:
        import ctypes, os, pathlib, sys
        from agps.store.journal import JournalWriter

        journal = JournalWriter(pathlib.Path(sys.argv[1]))
        if {fork}() == 0:
            print("forked", flush=True)
            sys.stdin.read()
            os._exit(0)
        {ending}
    """
    command = [sys.executable, "-Wignore", "-c", script, tmp_path / "journal"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        assert (parent.stdout.readline(), parent.wait()) == (b"forked\n", 0)
        assert is_held(tmp_path / "journal") is False


def test_a_newer_format_is_refused_untouched(cache):
    edit_journal(cache, lambda text: text.replace(b'"format":4', b'"format":5'))
    before = {path: path.read_bytes() for path in cache.rglob("*") if path.is_file()}
    for use in (rerun, agps.load):
        with pytest.raises(agps.StoreError, match=r"format 5, newer .* upgrade agps"):
            use(cache)
    assert before == {path: path.read_bytes() for path in cache.rglob("*") if path.is_file()}


@pytest.mark.posix
def test_a_full_disk_stops_the_run_with_its_best_point_and_it_resumes(tmp_path):
    import resource

    (tmp_path / "p.toml").write_text(
        "variables.a = 3\noptions = { method = 'coordinate', tol = 1e-9 }\n"
        """evaluator = { kind = "subprocess", command = ["awk", "BEGIN { print ({{a}} - 1) ^ 2 }"] }"""
    )
    # Without -B the limit would cut short the bytecode that Python caches, and break every later import.
    command = [sys.executable, "-B", "-m", "agps", "run", tmp_path / "p.toml", "--json", "--quiet"]

    def fill_at_10_kb():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))

    full = subprocess.run(command, capture_output=True, text=True, preexec_fn=fill_at_10_kb)
    result = json.loads(full.stdout)
    assert (full.returncode, result["status"], "Traceback" in full.stderr) == (4, "store_failed", False)
    assert "make room" in result["message"]
    assert result["fun"] < 4
    stored = {each.x for each in agps.load(tmp_path / "p.agps").history}
    resumed = json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))
    assert resumed["success"]
    assert {each["status"] for each in resumed["history"] if tuple(each["x"]) in stored} == {"cached"}


def test_a_read_only_disk_refuses_a_run_but_can_be_read(cache, monkeypatch):
    open_path = Path.open

    def read_only(path, mode="r", *arguments, **options):  # root, as in CI, may write whatever the permissions say
        if mode not in ("r", "rb"):
            raise OSError(errno.EROFS, "Read-only file system")
        return open_path(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", read_only)
    with pytest.raises(agps.StoreError, match=r"Read-only file system.*copy it"):
        rerun(cache)
    assert agps.load(cache).end.success


@pytest.mark.anyio
async def test_two_runs_share_a_directory(tmp_path, recwarn):
    results, first_began, both_began = [], anyio.Event(), anyio.Event()

    async def cost(x):
        (both_began if first_began.is_set() else first_began).set()
        await both_began.wait()
        return bowl(x)

    async def run():
        results.append(await agps.optimize(cost, [2, 2], cache=tmp_path, **OPTIONS))

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(run)
        await first_began.wait()
        tasks.start_soon(run)
    assert "another run is using" in str(recwarn.pop(agps.AgpsWarning).message)
    assert [(each.success, each.fun) for each in results] == [(True, results[0].fun)] * 2
    assert [agps.load(journal).end.success for journal in (tmp_path / "runs").iterdir()] == [True, True]


def test_a_network_file_system_gets_a_warning(tmp_path, monkeypatch):
    (tmp_path / "mounts").write_text(f"/dev/a / ext4 rw 0 0\nserver:/x {tmp_path}/my\\040share nfs4 rw 0 0\n")
    monkeypatch.setattr(agps.disk.network_file_system, "__defaults__", (tmp_path / "mounts",))
    assert rerun(tmp_path / "local").success
    with pytest.warns(agps.AgpsWarning, match=r"network file system \(nfs4\)"):
        assert rerun(tmp_path / "my share/cache").success


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("agps.disk.lock", refuse)
    with pytest.warns(agps.AgpsWarning, match="without locks"):
        assert rerun(tmp_path).success
    assert agps.load(tmp_path).state == "ended"
