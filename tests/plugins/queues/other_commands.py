"""The commands of PBS and of LSF, which print what their manuals show. The name that it is called by selects one.

Beside it, `refusal` holds what a submission is told, `ending` the scheduler's reason for killing each job that has
begun, and `calls` a line for each submission.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

here, program, words = Path(sys.argv[0]).parent, Path(sys.argv[0]).name, sys.argv[1:]
jobs = {file.stem: json.loads(file.read_text()) for file in here.glob("*.job")}
asked = [word.partition(".")[0] for word in words if word[:1].isdigit()]
live = [id for id in jobs if not (here / f"{id}.ended").exists()]
ending = (here / "ending").read_text() if (here / "ending").exists() else ""

if program in ("qsub", "bsub"):
    with (here / "calls").open("a") as calls:
        print(json.dumps(words), file=calls)
    if (here / "refusal").exists():
        refusal = (here / "refusal").read_text()
        (here / "refusal").unlink()
        sys.exit(refusal)
    id, given = str(os.getpid()), dict(pairwise(words))
    run = 'sh "$1" > "$2" 2>&1; echo "$3" >> "$2"; : > "$4"'
    process = subprocess.Popen(
        ["sh", "-c", run, "-", words[-1], given.get("-o") or given["-oo"], ending, here / f"{id}.ended"],
        env=os.environ | {"PBS_JOBID": f"{id}.server", "LSB_JOBID": id},
        start_new_session=True,
        **dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL),
    )
    (here / f"{id}.draft").write_text(json.dumps({"name": given.get("-N") or given["-J"], "pid": process.pid}))
    (here / f"{id}.draft").rename(here / f"{id}.job")
    print(f"{id}.server" if program == "qsub" else f"Job <{id}> is submitted to default queue <normal>.")
elif program == "qselect":
    print(*(f"{id}.server" for id in live), sep="\n")
elif program == "qstat":
    for id in asked:
        if id in live:
            name = jobs[id]["name"]
            print(f"Job Id: {id}.server\n    Job_Name = {name[:9]}\n\t{name[9:]}\n    job_state = R\n")
        else:
            print(f"qstat: {id}.server Job has finished, use -x or -H to obtain historical job", file=sys.stderr)
    sys.exit(35 * bool({*asked} - {*live}))
elif program == "bjobs":
    for id in asked or jobs:
        state = "RUN|-" if id in live else f"EXIT|{ending}" if ending else "DONE|-"
        print(f"{id}|{state}|{jobs[id]['name']}")
    sys.exit(0 if jobs else "No job found")
else:
    for id in {*asked} & {*live}:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(jobs[id]["pid"], signal.SIGKILL)
        (here / f"{id}.ended").touch()
