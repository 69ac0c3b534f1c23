import gc
import os
import re
import signal
import sys

# Several BLAS threads only fight over small matrices, and over the cores with other test processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Hundreds of tests start Python, which would otherwise compile agps anew each time.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# A shell starts a background job with Ctrl-C ignored, and the programs that the tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

import pytest  # noqa: E402

collect_ignore = [] if sys.platform == "win32" else ["windows"]

# What differs on Windows: processes, files and the store. The rest is the same code as on Linux.
FOR_WINDOWS = (
    *("windows/", "store/", "plugins/test_subprocess.py::Test", "plugins/test_python.py::Test"),
    *("plugins/test_python.py::test_prints_crashes", "plugins/test_fmu.py::Test", "plugins/test_fmu.py::test_each_"),
    *("plugins/test_http.py", "server/test_serve.py::TestContract"),
)
# These modules start many processes or make many whole runs, so all their tests count as slow.
SLOW = (
    *("plugins/queues/", "plugins/test_python.py", "plugins/test_fmu.py", "server/test_serve.py"),
    *("search/test_traps.py", "search/test_replicated.py", "search/test_accuracy.py", "search/test_resolution.py"),
    *("search/test_front.py", "runtime/test_invariants.py", "runtime/test_budget.py", "runtime/test_study_changes.py"),
    *("store/test_resume.py", "store/test_changes.py"),
)


def pytest_addoption(parser):
    parser.addoption("--windows", action="store_true", help="run only the tests of what differs on Windows")


def pytest_ignore_collect(collection_path, config):
    """Other modules import what Windows lacks."""
    if config.getoption("--windows") and collection_path.match("test_*.py"):
        name = collection_path.relative_to(config.rootpath / "tests").as_posix()
        return not name.startswith(tuple(each.partition("::")[0] for each in FOR_WINDOWS))
    return None


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(config, items):
    if config.getoption("--windows"):
        chosen = (each for each in items if each.nodeid.removeprefix("tests/").startswith(FOR_WINDOWS))
        # Starting Python is slow there, so of the evaluators that use worker processes one event loop must do.
        chosen = (each for each in chosen if not re.search(r"test_(python|fmu|serve)\.py.*\[trio", each.nodeid))
        items[:] = [
            each for each in chosen if not (each.get_closest_marker("posix") or each.get_closest_marker("slow"))
        ]
    for each in items:
        if each.nodeid.removeprefix("tests/").startswith(SLOW):
            each.add_marker("slow")


def pytest_collection_finish():
    """The libraries that the tests have imported would otherwise be walked in every garbage collection."""
    gc.freeze()


@pytest.fixture(params=["asyncio", "trio"])
def anyio_backend(request):
    return request.param


@pytest.fixture(autouse=True)
def own_temporary_folder(tmp_path_factory, monkeypatch):
    """Kept run folders go where pytest clears them away."""
    folder = tmp_path_factory.mktemp("temporary")
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    return folder


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def pytest_runtest_setup(item):
    if sys.platform == "win32" and item.get_closest_marker("posix"):
        pytest.skip("it needs POSIX")
