"""Each tutorial is followed in an empty folder: its files are saved, its commands run, and its output compared."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT

NUMBER = r"-?\d+\.?\d*(?:e[-+]?\d+)?"


def follow(page, folder):
    """What the commands printed, and the lines that the page says they print."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed, promised = "", []
    for role, text in re.findall(r"^```\w+ (\S+)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE):
        if role == "run":
            done = subprocess.run(["sh", "-ec", text], cwd=folder, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            assert "warning" not in done.stderr.lower()
            printed += done.stdout
        elif role == "output":
            promised += text.splitlines()
        else:
            (folder / role.removeprefix("file=")).write_text(text, "utf-8")
    return printed, promised


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/tutorial-*.md")), ids=lambda page: page.stem)
@pytest.mark.slow
def test_it_leads_to_its_result_and_its_picture(page, tmp_path):
    if "ngspice -b" in page.read_text("utf-8") and not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")
    printed, promised = follow(page, tmp_path)
    assert promised
    for line in promised:
        found = re.search(f"({NUMBER})".join(map(re.escape, re.split(NUMBER, line))), printed)
        assert found, f"{line!r} is not in:\n{printed}"
        assert list(map(float, found.groups())) == pytest.approx(list(map(float, re.findall(NUMBER, line))), rel=0.1)
    assert len(list(tmp_path.glob("*.png"))) == 1
