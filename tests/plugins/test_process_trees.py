"""However a simulation ends, nothing of it is left."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import agps
from agps_subprocess import SubprocessEvaluator
from tests.helpers import is_running, wait_until

# At a = 1 it hangs, with a grandchild that ignores SIGTERM and another that leaves the session too.
WRAPPER = """
if [ $1 = 1.0 ]; then
    sh -c 'trap "" TERM; echo $$ >> "$0/pids"; exec sleep 60' "$2" &
    setsid sh -c 'trap "" TERM; echo $$ >> "$0/pids"; exec sleep 60' "$2" &
    wait
fi
if [ $1 = -1.0 ]; then
    until [ "$(cat "$2/pids" | wc -l)" = 2 ]; do sleep 0.01; done
    echo -1
else
    echo 0
fi
"""


@pytest.fixture
def command(here):
    Path("wrapper.sh").write_text(WRAPPER)
    Path("pids").touch()
    return ["sh", "wrapper.sh", "{{a}}", str(here)]


def grandchildren():
    wait_until(lambda: len(Path("pids").read_text().split()) == 2)
    return [int(pid) for pid in Path("pids").read_text().split()]


@pytest.mark.parametrize(("options", "ending"), [({"workers": 2}, "cancelled"), ({"timeout": 1.5}, "failed")])
def test_on_a_decrease_or_a_time_out(command, options, ending):
    evaluator = SubprocessEvaluator(command, grace=0.2)
    result = agps.optimize_sync(evaluator, [agps.Variable("a", 0, step=1)], method="coordinate", tol=1, **options)
    assert [each.status for each in result.history if each.x == (1,)] == [ending]
    assert not any(map(is_running, grandchildren()))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_on_a_signal_to_agps(command, number):
    Path("p.toml").write_text(
        f"variables.a = {{ start = 0, step = 1 }}\noptions.method = 'coordinate'\n"
        f"[evaluator]\nkind = 'subprocess'\ngrace = 0.3\ncommand = {json.dumps(command)}"
    )
    with subprocess.Popen([sys.executable, "-m", "agps", "run", "p.toml", "--json"], stdout=-1, stderr=-1) as run:
        pids = grandchildren()
        run.send_signal(number)
        run.send_signal(number)  # an impatient second one must not break off the clean-up
        out, err = run.communicate()
    if number == signal.SIGKILL:
        wait_until(lambda: not any(map(is_running, pids)))
    else:
        assert not any(map(is_running, pids))
        assert (run.returncode, b"Traceback" in err) == (128 + number, False)
        assert (json.loads(out)["variables"], json.loads(out)["status"]) == ({"a": 0}, "stopped")


def test_on_the_crash_of_a_launcher_whose_ranks_have_groups_of_their_own(here):
    Path("launch.py").write_text(
        "import subprocess, sys\n"
        "ranks = [subprocess.Popen(['sleep', '60'], process_group=0) for _ in range(2)]\n"
        "print(*(rank.pid for rank in ranks), file=open(sys.argv[2], 'w'), flush=True)\n"
        "sys.exit(1)\n"
    )
    evaluator = SubprocessEvaluator(["{{python}}", "launch.py", "{{a}}", here / "pids"])
    with pytest.raises(agps.EvaluationError, match="exited with code 1"):
        agps.optimize_sync(evaluator, [agps.Variable("a", 0, 0, 0)])
    assert not any(map(is_running, grandchildren()))


@pytest.mark.slow
def test_500_runs_leave_no_descriptors_or_folders_behind(tmp_path):
    folder = tmp_path / "mes études"
    folder.mkdir()
    (folder / "le modèle.sh").write_text('case $1 in -*) sleep 60;; esac; echo "-$1"')
    script = """
import resource, agps
from agps_subprocess import SubprocessEvaluator
resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40))
evaluator = SubprocessEvaluator(["sh", "le modèle.sh", "{{a}}"], workdir="où ça")
method = agps.PatternSearch(directions=[[1, -1000]])
x0 = [agps.Variable("a", 0, step=1)]
result = agps.optimize_sync(evaluator, x0, method=method, workers=2, max_evaluations=500)
print(result.nfev, result.failed, result.cancelled > 50)
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=folder, text=True) == "500 0 True\n"
    assert list((folder / "où ça").iterdir()) == []
