"""sbatch, squeue and scancel. site.json says what is special; N.job describes a job, and N.state is its state."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

here, program, words, env = Path(sys.argv[0]).parent, Path(sys.argv[0]).name, sys.argv[1:], os.environ
site = json.loads((here / "site.json").read_text())
SHORT = {
    "J": "job-name",
    "M": "clusters",
    "p": "partition",
    "A": "account",
    "D": "chdir",
    "e": "error",
    "j": "jobs",
    "n": "name",
    "t": "state",
    "u": "user",
    "O": "Format",
    "o": "output" if program == "sbatch" else "format",
}


def parsed(words):
    options, rest, words = {}, [], iter(words)
    for word in words:
        if word.startswith("--"):
            name, equals, value = word[2:].partition("=")
            options[name] = value if equals or name not in SHORT.values() else next(words)
        elif word.startswith("-"):
            options[SHORT.get(word[1], word[1])] = word[2:] or (next(words) if word[1] in SHORT else "")
        else:
            rest.append(word)
    return options, rest


given, rest = parsed(words)
inherited = {name.partition("_")[2].lower(): env[name] for name in env if name.startswith(program.upper() + "_")}
options = inherited | given


def jobs():
    """Those of the cluster that is asked, and that pass the filters."""
    for file in sorted(here.glob("*.job")):
        job = json.loads(file.read_text()) | {"id": file.stem, "state": file.with_suffix(".state").read_text().strip()}
        wanted = {key: options[key].split(",") for key in ("partition", "account", "name") if options.get(key)}
        wanted["clusters"] = (options.get("clusters") or env.get("SLURM_CLUSTERS") or "home").split(",")
        if all(job[key] in values or "all" in values for key, values in wanted.items()):
            yield job | {"state": job["state"] or "RUNNING"}


if program == "sbatch":
    with (here / "attempts").open("a") as file:
        print(*words, file=file)
    attempt = len((here / "attempts").read_text().splitlines())
    if attempt <= site.get("refusals", 0):
        sys.exit(site["refusal"])
    if attempt > site.get("refusals", 0) + 4:  # so that a test that fails ends soon
        sys.exit(
            "sbatch: error: Batch job submission failed: Invalid account or account/partition combination specified"
        )
    script, number = Path(rest[0]).read_text(), 100 + attempt
    options = parsed(" ".join(re.findall(r"(?m)^#SBATCH (.*)", script)).split())[0] | options
    folder, state = os.path.abspath(options.get("chdir", ".")), here / f"{number}.state"
    (here / f"{number}.sh").write_text(script)
    # The working directory is put in front first, so its own % signs are replaced too.
    output = os.path.join(folder, options.get("output", "slurm-%j.out"))
    output, error = (
        re.sub(r"%(%|\d*[AaJjNnstux])", lambda found: "%" if found[1] == "%" else str(number), path)
        for path in (output, os.path.join(folder, options.get("error", output)))
    )
    state.write_text(site.get("begins_as", "RUNNING"))
    run = 'sleep $4; echo RUNNING > "$0"; sh "$1" >> "$2" 2>> "$3" && end=COMPLETED || end=FAILED; echo $end > "$0"'
    process = subprocess.Popen(
        ["sh", "-c", run, state, here / f"{number}.sh", output, error, str(site.get("queued", 0))],
        cwd=folder,
        env=env | {"SLURM_JOB_ID": str(number), "JOB_STATE": str(state), "JOB_ERRORS": error},
        start_new_session=True,
        **dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL),
    )
    job = {"partition": "main", "account": "ours", "clusters": "home", "comment": ""} | options
    (here / "draft").write_text(
        json.dumps(job | {"name": job.get("job-name", ""), "folder": folder, "pid": process.pid})
    )
    (here / "draft").rename(here / f"{number}.job")
    if attempt == 1 and "lost_reply" in site:
        time.sleep(0.5)
        sys.exit(site["lost_reply"])
    print(f"{number};{job['clusters']}" if "clusters" in options else number)
elif program == "squeue":
    for job in jobs():
        is_hidden = job["partition"] == site.get("hidden") and not {"a", "all", "jobs"} & {*options}
        is_asked = job["id"] in (options.get("jobs") or job["id"]).split(",")
        if is_asked and not is_hidden and job["state"] != "FORGOTTEN":
            preempted = "2030-01-01T00:00:00" if (here / f"{job['id']}.state.preempted").exists() else "N/A"
            cells = {"JobID": job["id"], "State": job["state"], "PreemptTime": preempted, "Reason": "None"}
            cells |= {"Name": job["name"], "WorkDir": job["folder"]}
            fields = re.findall(r"(\w+):?([^,]*)", options.get("Format", "JobID:|,State:|,Reason"))
            print("".join(cells[name] + end for name, end in fields))
else:
    for job in jobs():
        is_meant = job["id"] in rest if rest else "name" in given
        if (
            is_meant
            and options.get("state", job["state"]) == job["state"]
            and job["state"] not in ("COMPLETED", "FAILED")
        ):
            if job["pid"]:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(job["pid"], signal.SIGKILL)
            (here / f"{job['id']}.state").write_text("CANCELLED")
