"""The manual's code runs, its problem files parse, and its links lead somewhere."""

import os
import re
import subprocess
import sys
import tomllib

import pytest

from tests.helpers import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
# A LocalCluster that closes in the middle of a worker's heartbeat logs a traceback, with or without agps.
QUIET_DASK = {"DASK_LOGGING": '{"distributed": "critical", "tornado.application": "critical"}'}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
@pytest.mark.slow
def test_the_python_runs(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    command = [sys.executable, "page.py"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | QUIET_DASK, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")])
def test_the_toml_parses(page):
    assert all(map(tomllib.loads, blocks(page, "toml")))


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    broken, listed = [], {"README.md"}
    for page in PAGES.values():
        for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            listed |= {target.name} if page.name == "README.md" else set()
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert broken == []
    assert PAGES.keys() <= listed


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
