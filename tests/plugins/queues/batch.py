"""A batch system of three commands, whose state is a folder: python batch.py FOLDER submit|status|cancel ...

A test steers it with files there. `down` makes every command fail, `refusal` holds what submit says, `hold` keeps new
jobs queued, and N.state overrides the state of job N. `log` has a line for each call.
"""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

folder, order, *words = Path(sys.argv[1]), *sys.argv[2:]
with (folder / "log").open("a") as log:
    print(order, *words, file=log)
if (folder / "down").exists():
    sys.exit("error: Unable to contact the controller")

if order == "submit":
    if (folder / "refusal").exists():
        sys.exit((folder / "refusal").read_text())
    number = os.getpid()
    job = 'while [ -e "$1/hold" ]; do sleep 0.05; done; : > "$1/$2.running"; sh "$3" > job.log 2>&1; : > "$1/$2.ended"'
    quiet = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
    process = subprocess.Popen(
        ["sh", "-c", job, "job", folder, str(number), words[-1]], start_new_session=True, **quiet
    )
    (folder / f"{number}.draft").write_text(str(process.pid))
    (folder / f"{number}.draft").rename(folder / f"{number}.job")
    print(f"{number};cluster")
elif order == "status":
    for job in folder.glob("*.job"):
        names = {".ended": "COMPLETED|None", ".running": "RUNNING|None", ".job": "PENDING|Nodes are DOWN, or reserved"}
        usual = next(state for suffix, state in names.items() if job.with_suffix(suffix).exists())
        state = job.with_suffix(".state").read_text() if job.with_suffix(".state").exists() else usual
        print(f"{job.stem}|{state}" if state else "")
else:
    for job in (folder / f"{number}.job" for number in words):
        if not job.with_suffix(".ended").exists():
            job.with_suffix(".state").write_text("CANCELLED|None")
            with contextlib.suppress(ProcessLookupError):
                os.killpg(int(job.read_text()), signal.SIGTERM)
