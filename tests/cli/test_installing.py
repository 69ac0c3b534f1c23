"""agps and a stranger's plugin, as they are when installed away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.helpers import ROOT

NEEDS_GIT = pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")


def python(*arguments, path="", **options):
    environment = os.environ | {"PYTHONPATH": str(path)}
    return subprocess.check_output([sys.executable, *arguments], env=environment, text=True, **options)


def install(source, target):
    flags = "-q", "--no-deps", "--no-build-isolation", "--no-index", "--no-compile"
    python("-m", "pip", "install", *flags, "--target", target, source)


@pytest.fixture
def project(tmp_path):
    for name in ("agps", "plugins"):
        shutil.copytree(ROOT / name, tmp_path / "project" / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path / "project")
    return tmp_path / "project"


def as_wheel(project):
    python("-m", "hatchling", "build", "-t", "wheel", cwd=project, stderr=subprocess.DEVNULL)
    [wheel] = project.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        packages = {name.partition("/")[0] for name in archive.namelist() if name.endswith("/py.typed")}
    assert packages == {"agps", *(path.name for path in (ROOT / "plugins").iterdir())}
    return wheel


def as_git_url(project):
    for command in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m."],
    ):
        subprocess.check_output(["git", *command], cwd=project, stderr=subprocess.STDOUT)
    return f"git+{project.as_uri()}"


@pytest.mark.parametrize("pack", [as_wheel, pytest.param(as_git_url, marks=NEEDS_GIT)])
@pytest.mark.slow
def test_the_readmes_example_runs_from_an_install(project, tmp_path, pack):
    site = tmp_path / "site"
    install(pack(project), site)
    shutil.rmtree(project)
    example = shutil.copytree(
        ROOT / "examples/suspension", tmp_path / "example", ignore=shutil.ignore_patterns("*.agps")
    )
    assert python("-c", "import agps; print(agps.__file__)", path=site, cwd=tmp_path).startswith(str(site))
    result = json.loads(python(site / "bin/agps", "run", example / "problem.toml", "--json", path=site, cwd=tmp_path))
    assert result["success"]
    assert result["variables"] == pytest.approx({"spring": 23, "damper": 1.5}, rel=0.1)  # well inside the bounds


@pytest.mark.slow
def test_a_third_party_plugin_passes_the_contract_and_a_broken_one_harms_no_other(tmp_path):
    site, example = tmp_path / "site", ROOT / "examples/tcp_plugin"
    install(example, site)
    (site / "broken-1.dist-info").mkdir()
    (site / "broken-1.dist-info/METADATA").write_text("Name: broken\nVersion: 1\n")
    (site / "broken-1.dist-info/entry_points.txt").write_text("[agps.evaluators]\nbroken = no_such_module:Thing\n")
    listed = {line.split()[0]: line for line in python("-m", "agps", "plugins", path=site).splitlines()}
    assert "Asks a simulator" in listed["tcp"]
    assert "No module named 'no_such_module'" in listed["broken"]
    assert [kind for kind, line in listed.items() if "unusable" in line] == ["broken"]

    (tmp_path / "p.toml").write_text("variables.a = 1\nevaluator = { kind = 'tcp', port = 1 }")
    assert "is valid" in python("-m", "agps", "check", "--no-run", tmp_path / "p.toml", path=site)
    shutil.copy(example / "test_agps_tcp.py", tmp_path)
    assert "10 passed" in python("-m", "pytest", "-q", "test_agps_tcp.py", path=site, cwd=tmp_path)
