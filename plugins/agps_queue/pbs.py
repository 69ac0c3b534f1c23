"""This module holds the commands, options and messages of OpenPBS and PBS Professional."""

import getpass
import re
from collections.abc import Iterator, Sequence
from typing import ClassVar

from agps_queue.dialect import LOG, Dialect, Row
from agps_queue.evaluator import QueueEvaluator

_OPTIONS = {"a", "A", "l", "m", "M", "p", "P", "q", "r", "W"}
_STATES = {"R": "RUNNING", "E": "COMPLETING", "S": "SUSPENDED", "U": "SUSPENDED", "F": "UNKNOWN", "C": "UNKNOWN"}
_GONE = "Unknown Job Id|Job has finished"


class Pbs(Dialect):
    """This is the dialect of PBS. Not every site keeps a history of jobs, so why one has ended is read from its log."""

    PROGRAMS: ClassVar = {"submit": ("qsub",), "status": ("qstat",), "cancel": ("qdel",)}
    JOB_ID = "PBS_JOBID"
    OWN_OPTIONS = ("C", "e", "I", "j", "J", "k", "N", "o", "R", "S", "z")
    LIMITS: ClassVar = {"time": "walltime", "memory": "mem"}

    INHERITED = r"PBS_(JOB|O_|ARRAY_|NODE|TASK|QUEUE|ENVIRONMENT|MOMPORT).*|NCPUS|OMP_NUM_THREADS|TMPDIR"
    FINAL_REFUSAL = r"unknown (queue|resource)|illegal|invalid|violates queue|usage:|unauthorized|bad UID"
    TRANSIENT_REFUSAL = r"would exceed|maximum number of jobs|cannot connect|connection refused|queue is not enabled"
    NOTICES: ClassVar = {
        "TIMEOUT": r"PBS: job killed: (walltime|cput)",
        "OUT_OF_MEMORY": r"PBS: job killed: v?mem|Cgroup mem",
    }

    def _option(self, name: str, value: str | bool) -> list[str]:
        if name not in _OPTIONS:
            return ["-l", f"{name}={value}"]
        return [f"-{name}", ("y" if value else "n") if isinstance(value, bool) else value]

    def submission(self, options: Sequence[str], name: str, script: str) -> list[str]:
        own = ["-V", "-C", "", "-S", "/bin/sh", "-j", "oe", "-o", LOG, "-N", name]
        return [*self.commands["submit"], *own, *options, script]

    def _list(self, cluster: str) -> Iterator[Row]:
        if ids := self._run(["qselect", "-u", getpass.getuser()]).split():
            yield from self._look_up(cluster, ids)

    def _look_up(self, cluster: str, ids: Sequence[str]) -> Iterator[Row]:
        as_asked = {id.partition(".")[0]: id for id in ids}  # the server's name may be written in full or not
        printed = self._ask("status", "-f", *ids, harmless=_GONE).replace("\n\t", "")  # long values are folded
        for part in re.split(r"(?m)^Job Id:", printed)[1:]:
            id, fields = part.split()[0], dict(re.findall(r"(?m)^ +(\w+) = (.*)", part))
            state = _STATES.get(fields.get("job_state", ""), "PENDING")
            yield Row(as_asked.get(id.partition(".")[0], id), state, fields.get("comment", ""), fields.get("Job_Name"))

    def cancel(self, cluster: str, ids: Sequence[str]) -> None:
        self._ask("cancel", *ids, harmless=_GONE)


class PbsEvaluator(QueueEvaluator):
    """Runs a program for each point as a PBS job. docs/slurm.md describes the arguments."""

    dialect = Pbs
