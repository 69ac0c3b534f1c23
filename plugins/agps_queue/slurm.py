"""This module holds SLURM's commands, options and messages."""

import os
import re
from collections.abc import Iterator, Sequence
from typing import ClassVar

from agps import ProblemError
from agps_queue.dialect import ENDED, LOG, Dialect, Row

_COLUMNS = "--Format=JobID:|,State:|,PreemptTime:|,Reason:|,Name:|,WorkDir:"
_WITH_HYPHENS = re.compile(
    r"\w+-per-\w+|acctg-freq|burst-buffer|cluster-constraint|consolidate-segments|container-\w+|(core|thread)-spec"
    r"|(cpu|gpu)-freq|delay-boot|export-file|extra-node-info|get-user-env|(gpu|mem|tres)-bind|gres-flags|ignore-pbs"
    r"|job-name|kill-on-invalid-dep|mail-(type|user)|mcs-label|no-(kill|requeue)|oom-kill-step|open-mode|resv-ports"
    r"|spread-(job|segments)|test-only|time-min|use-min-nodes|wait-all-nodes"
)


class Slurm(Dialect):
    PROGRAMS: ClassVar = {"submit": ("sbatch", "--parsable"), "status": ("squeue",), "cancel": ("scancel",)}
    JOB_ID = "SLURM_JOB_ID"
    OWN_OPTIONS = ("wrap", "array", "wait", "chdir", "output", "parsable", "test-only", "input")
    LIMITS: ClassVar = {"time": "time", "memory": "mem"}

    MISLEADING = r"SQUEUE_.*|SCANCEL_.*|SBATCH_(ARRAY_INX|ERROR|INPUT|JOB_NAME|OPEN_MODE|OUTPUT|SIGNAL|WAIT)"
    INHERITED = r"SLURMD?_(?!CONF|JWT|CLUSTERS|ACCOUNT|QOS|MPI_TYPE|EXPORT_ENV).*|SRUN_CPUS_PER_TASK|PMIX?_(?!MCA_).*"
    FINAL_REFUSAL = r"invalid|unrecognized|can ?not be satisfied|node configuration|denied|Per(Job|Node)|(QOS|Assoc)Min"
    TRANSIENT_REFUSAL = r"unable to contact|timed out|temporarily|try again|zero bytes|standby|drain|(Max|Grp)Submit"
    TRANSIENT_REFUSAL += "|rate limit"
    NOTICES: ClassVar = {
        "PREEMPTED": r"DUE TO (PREEMPTION|NODE FAILURE|JOB REQUEUE)",
        "TIMEOUT": r"DUE TO TIME LIMIT",
        "OUT_OF_MEMORY": r"(?i)exceeded (job )?memory limit|oom[-_ ]kill",
        "CANCELLED": r"JOB \S+ ON \S+ CANCELLED",
    }

    @property
    def _is_sbatch(self) -> bool:
        return os.path.basename(self.commands["submit"][0]) == "sbatch"

    def _name_of(self, key: str) -> str:
        """Return the name of the option that a key of `resources` stands for.

        Hyphens may be written as underscores. Behind another submit command, only sbatch's own names are respelt.
        """
        if not re.fullmatch(r"[a-z][a-z0-9_-]+", name := key.removeprefix("--")):
            raise ProblemError(f"resources has {key!r}; give the long name of an option of sbatch, such as ntasks")
        respelt = name.replace("_", "-")
        return respelt if self._is_sbatch or _WITH_HYPHENS.fullmatch(respelt) else name

    def _option(self, name: str, value: str | bool) -> list[str]:
        return [f"--{name}"] * value if isinstance(value, bool) else [f"--{name}={value}"]

    def submission(self, options: Sequence[str], name: str, script: str) -> list[str]:
        # SLURM puts the folder before a relative name of the log, and then replaces the percent codes in both.
        folder = os.path.dirname(script)
        log = [f"--output={folder.replace('%', '%%')}/{LOG}"] * (self._is_sbatch and "%" in folder)
        return [*self.commands["submit"], *log, *options, script]

    def directives(self, name: str) -> list[str]:
        return [f"#SBATCH {each}" for each in (f"--job-name={name}", f"--output={LOG}", "--open-mode=truncate")]

    def was_preempted(self) -> str:
        """Return a shell test for pre-emption. With a grace time only steps get a signal, and SLURM soon forgets."""
        if not self.lists_names:  # then it may not be SLURM
            return "false"
        return 'squeue --noheader --jobs="$SLURM_JOB_ID" --Format=PreemptTime 2> /dev/null | grep -q "[0-9]:[0-9]"'

    def _list(self, cluster: str) -> Iterator[Row]:
        return self._rows(cluster, "--me")

    def _look_up(self, cluster: str, ids: Sequence[str]) -> Iterator[Row]:
        return self._rows(cluster, f"--jobs={','.join(ids)}")

    def _rows(self, cluster: str, which: str) -> Iterator[Row]:
        words = ["--noheader", "--all", "--states=all", which, _COLUMNS, *[f"--clusters={cluster}"] * bool(cluster)]
        for line in self._ask("status", *words, harmless="Invalid job id").splitlines():
            if line.count("|") >= 5:
                id, state, preempted, reason, name, folder = map(str.strip, line.split("|", 5))
                # Before 24.05, a job whose steps have ended within the grace time counts as COMPLETED.
                is_preempted = state in ENDED and re.search("[0-9]", preempted)
                yield Row(id, "PREEMPTED" if is_preempted else state, reason, name, folder)

    def cancel(self, cluster: str, ids: Sequence[str]) -> None:
        self._ask("cancel", *[f"--clusters={cluster}"] * bool(cluster and "cancel" not in self._replaced), *ids)

    def own_job(self) -> Row | None:
        """Describe the job that agps runs in. A pre-empted one counts as such from the first moment of its grace."""
        printed = self._ask(
            "status", "--noheader", f"--jobs={os.environ[self.JOB_ID]}", _COLUMNS, harmless="Invalid job id"
        )
        id, state, preempted = [*printed.split("|"), "", ""][:3]
        return Row(id, "PREEMPTED" if re.search("[0-9]", preempted) else state) if state else None
