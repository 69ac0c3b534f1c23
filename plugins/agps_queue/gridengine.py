"""This module holds the dialect of Grid Engine, which forgets a job as soon as it ends, and never says why it ended."""

import getpass
import re
from collections.abc import Iterator, Sequence
from typing import ClassVar
from xml.etree import ElementTree

from agps_queue.dialect import LOG, STUCK, Dialect, Row, SchedulerError
from agps_queue.evaluator import QueueEvaluator

_OPTIONS = {
    "a",
    "A",
    "ac",
    "ar",
    "binding",
    "ckpt",
    "jc",
    "js",
    "l",
    "m",
    "M",
    "masterq",
    "p",
    "P",
    "pe",
    "q",
    "r",
    "R",
}
_STATES = {"E": STUCK, "[sST]": "SUSPENDED", "q": "PENDING", "": "RUNNING"}  # by the first of these letters that it has


class GridEngine(Dialect):
    PROGRAMS: ClassVar = {"submit": ("qsub",), "status": ("qstat",), "cancel": ("qdel",)}
    JOB_ID = "JOB_ID"
    OWN_OPTIONS = ("b", "C", "cwd", "e", "i", "j", "N", "o", "S", "sync", "t", "terse", "verify", "wd")
    LIMITS: ClassVar = {"time": "h_rt", "memory": "h_vmem"}

    INHERITED = r"JOB_.*|PE|PE_HOSTFILE|NSLOTS|NHOSTS|NQUEUES|SGE_(O|TASK|STD\w+|JOB)_.*|TMP|TMPDIR"
    FINAL_REFUSAL = r"unknown|invalid|does not exist|is not a .*value|no suitable queues|no permission"
    TRANSIENT_REFUSAL = r"jobs are allowed|unable to (contact|send message)|commlib error|failed receiving gdi"

    def _option(self, name: str, value: str | bool) -> list[str]:
        if name not in _OPTIONS:
            return ["-l", f"{name}={str(value).lower() if isinstance(value, bool) else value}"]
        if isinstance(value, bool):
            return [f"-{name}", "y" if value else "n"]
        return [f"-{name}", *(value.split(maxsplit=1) if name in ("pe", "binding") else [value])]

    def submission(self, options: Sequence[str], name: str, script: str) -> list[str]:
        # Without -C, it takes any line of the script that begins with #$ for options, also one in a user's text.
        own = ["-terse", "-cwd", "-V", "-b", "n", "-C", "", "-S", "/bin/sh", "-j", "y", "-o", LOG, "-N", name]
        return [*self.commands["submit"], *own, *options, script]

    def _list(self, cluster: str) -> Iterator[Row]:
        try:
            jobs = ElementTree.fromstring(self._ask("status", "-xml", "-s", "a", "-u", getpass.getuser()))
        except ElementTree.ParseError as error:
            raise SchedulerError(f"qstat has printed no XML: {error}") from None
        for job in jobs.iter("job_list"):
            id, letters, name = (job.findtext(each, "") for each in ("JB_job_number", "state", "JB_name"))
            state = next(state for pattern, state in _STATES.items() if re.search(pattern, letters))
            is_explained = state == STUCK and name.startswith("agps-")
            reason = "".join(row.reason for row in self._look_up(cluster, [id])) if is_explained else ""
            yield Row(id, state, reason, name)

    def _look_up(self, cluster: str, ids: Sequence[str]) -> Iterator[Row]:
        """Yield the jobs' rows. This form of qstat tells no state, but no default filter hides a job from it."""
        for part in self._ask("status", "-j", ",".join(ids), harmless="do not exist").split("job_number:")[1:]:
            fields = dict(re.findall(r"(?m)^(job_name|error reason)[ \d]*: *(.*)", part))
            state = STUCK if "error reason" in fields else "LISTED"
            yield Row(part.split()[0], state, fields.get("error reason", ""), fields.get("job_name", ""))

    def cancel(self, cluster: str, ids: Sequence[str]) -> None:
        self._ask("cancel", *ids, harmless="does not exist|already in deletion")


class GridEngineEvaluator(QueueEvaluator):
    """Runs a program for each point as a Grid Engine job. docs/slurm.md describes the arguments."""

    dialect = GridEngine
