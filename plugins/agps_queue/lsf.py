"""This module holds LSF's commands, options and messages."""

import os
import re
from collections.abc import Iterator, Sequence
from typing import ClassVar

from agps_queue.dialect import LOG, Dialect, Row
from agps_queue.evaluator import QueueEvaluator

_COLUMNS = "jobid stat exit_reason job_name delimiter='|'"
_STATES = {"RUN": "RUNNING", "UNKWN": "RUNNING", "USUSP": "SUSPENDED", "SSUSP": "SUSPENDED"}
_STATES |= {"DONE": "COMPLETED", "EXIT": "FAILED", "ZOMBI": "NODE_FAIL"}


class Lsf(Dialect):
    PROGRAMS: ClassVar = {"submit": ("bsub",), "status": ("bjobs",), "cancel": ("bkill",)}
    JOB_ID = "LSB_JOBID"
    OWN_OPTIONS = ("cwd", "e", "eo", "i", "I", "Ip", "Is", "J", "K", "N", "o", "oo")
    LIMITS: ClassVar = {"time": "W", "memory": "M"}

    MISLEADING = r"BSUB_(BLOCK|QUIET2?|STDERR)|LSB_BJOBS_.*"
    INHERITED = r"LSB_(JOB|DJOB_|HOSTS|MCPU_|MAX_NUM_|AFFINITY_|BIND_|SUB_|BATCH_|QUEUE).*"
    FINAL_REFUSAL = r"no such|bad (argument|resource)|illegal|invalid|usage:|cannot exceed|too many|cannot use the"
    TRANSIENT_REFUSAL = r"pending job threshold|LSF is down|not responding|cannot connect|queue has been closed"
    NOTICES: ClassVar = {
        "PREEMPTED": r"TERM_(PREEMPT|WINDOW|LOAD|ZOMBIE|REQUEUE|RERUN)",
        "TIMEOUT": r"TERM_(RUNLIMIT|CPULIMIT|DEADLINE)",
        "OUT_OF_MEMORY": r"TERM_(MEMLIMIT|SWAP)",
        "CANCELLED": r"TERM_(FORCE_)?(OWNER|ADMIN)",
    }

    def _option(self, name: str, value: str | bool) -> list[str]:
        return [f"-{name}"] * value if isinstance(value, bool) else [f"-{name}", value]

    def submission(self, options: Sequence[str], name: str, script: str) -> list[str]:
        # LSF joins the command's words into a line for a shell, so no path of the user's may be among them.
        own = ["-J", name, "-oo", LOG]
        return [*self.commands["submit"], *own, *options, "/bin/sh", os.path.basename(script)]

    def _list(self, cluster: str) -> Iterator[Row]:
        return self._look_up(cluster, [])

    def _look_up(self, cluster: str, ids: Sequence[str]) -> Iterator[Row]:
        printed = self._ask("status", "-a", "-noheader", "-o", _COLUMNS, *ids, harmless="is not found|No job found")
        for id, stat, reason, name in (line.split("|", 3) for line in printed.splitlines() if line.count("|") >= 3):
            state = _STATES.get(stat, "PENDING")
            causes = (cause for cause, notice in self.NOTICES.items() if re.search(notice, reason))
            yield Row(id, next(causes, state) if state == "FAILED" else state, reason.strip("-"), name.strip())

    def cancel(self, cluster: str, ids: Sequence[str]) -> None:
        self._ask("cancel", *ids, harmless="already finished|No matching job")


class LsfEvaluator(QueueEvaluator):
    """Runs a program for each point as an LSF job. docs/slurm.md describes the arguments."""

    dialect = Lsf
