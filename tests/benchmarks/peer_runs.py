"""Peers are slow and do not change with our code, so `--reuse` takes their results from the last run here."""

import json
import sys

from tests.helpers import ROOT

FOLDER = ROOT / "build/benchmarks"


def peer_run(name, run):
    path = FOLDER / f"{name}.json"
    if "--reuse" not in sys.argv or not path.exists():
        result = json.dumps(run())
        FOLDER.mkdir(parents=True, exist_ok=True)
        path.write_text(result)
    return json.loads(path.read_text())
