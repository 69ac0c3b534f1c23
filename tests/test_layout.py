"""The one-way flow of docs/architecture.md, and the names that users may rely on."""

import ast
import graphlib
import inspect
import subprocess
import sys

import pytest

import agps
import agps.plugin
import agps.processes
import agps.search
from tests.helpers import ROOT

SOURCES = [*ROOT.glob("agps/**/*.py"), *ROOT.glob("plugins/**/*.py")]
MAY_IMPORT = {
    "errors": "",
    "text": "",
    "tables": "text numpy openpyxl",
    "outputs": "numpy",
    "disk": "",
    "identity": "disk numpy",
    "processes": "errors anyio",
    "problem": "outputs errors text numpy scipy",
    "evaluator": "outputs errors problem numpy",
    "curve": "errors problem tables numpy",
    "events": "outputs problem",
    "search": "outputs errors problem numpy scipy",
    "result": "console events problem search",
    "store": "disk outputs errors events problem diskcache numpy",
    "console": "outputs errors events problem rich jinja2 matplotlib numpy",
    "options": "errors problem anyio",
    "runtime": "options outputs errors evaluator events identity problem result search store tables "
    "processes text anyio numpy",
    "optimization": "console evaluator events options problem result runtime search anyio rich",
    "api": "errors events optimization result anyio",
    "sweeps": "api optimization options console evaluator errors events result runtime store anyio rich",
    "study": "errors evaluator optimization options problem result runtime anyio",
    "server": "processes outputs errors evaluator identity problem runtime search anyio starlette uvicorn",
    "cli": "disk processes outputs api console errors evaluator events problem result runtime search server store text "
    "curve optimization options study sweeps tables anyio numpy rich",
    "plugin": "disk outputs console evaluator identity errors problem runtime tables text",
    "testing": "agps plugin anyio pytest",
    "__init__": "agps api curve errors evaluator optimization problem result runtime search store study sweeps",
    "__main__": "cli",
    "agps_subprocess": "agps plugin processes anyio numpy",
    "agps_queue": "agps plugin processes agps_subprocess anyio",
    "agps_slurm": "agps_queue",
    "agps_python": "agps plugin processes cloudpickle",
    "agps_fmu": "agps plugin agps_python anyio fmpy numpy",
    "agps_http": "agps plugin processes anyio httpx2",
    "agps_dask": "agps plugin processes agps_python anyio cloudpickle distributed",
}
PURE = {"collections", "contextlib", "copy", "dataclasses", "enum", "fractions", "functools", "heapq", "itertools"}
PURE |= {"abc", "math", "operator", "statistics", "types", "typing"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and ast.unparse(node) == "from agps import disk":
            yield "agps.disk"
        elif isinstance(node, ast.Import | ast.ImportFrom):
            yield from [node.module] if isinstance(node, ast.ImportFrom) else (alias.name for alias in node.names)


def test_each_part_imports_only_what_it_may():
    wrong = []
    for path in SOURCES:
        part = path.relative_to(ROOT).parts[1].removesuffix(".py")
        allowed = {part, *MAY_IMPORT[part].split(), *(PURE if part == "search" else sys.stdlib_module_names)}
        for module in imports(path):
            private = part.startswith("agps_") and module.startswith("agps.") and module.count(".") > 1
            private |= part == "agps_queue" and module.startswith("agps_subprocess.")
            if private or module.removeprefix("agps.").partition(".")[0] not in allowed:
                wrong.append(f"{path.relative_to(ROOT)}: {module}")
    assert wrong == []


def test_heavy_libraries_are_imported_only_where_used():
    script = "import sys, agps.cli.main, agps_dask, agps_fmu, agps_http, agps_python; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {"scipy", "distributed", "fmpy", "jinja2", "matplotlib", "starlette"} & set(loaded) == set()


@pytest.mark.parametrize(
    ("module", "names"),
    [
        (
            agps,
            "Case Curve Replications Study "
            "SweepTable sweep sweep_sync "
            "AgpsError AgpsWarning EvaluationError Evaluator EvaluatorUnavailableError Levels LinearConstraint "
            "OutputConstraint PatternSearch Precision ProblemError Request Result RunHandle Status StoreError "
            "LeastSquares "
            "StoredRun Variable ProgramNotFoundError Stop by_name events load optimize optimize_sync running",
        ),
        (
            agps.search,
            "METHODS PatternSearch Sample State Vector coordinate_directions minimal_directions pattern_move",
        ),
        (
            agps.processes,
            "Cancellation GuardedEvaluator ProcessGuard ProcessTree describe_exit run_cancellable "
            "find_program shown_command keep_alive_options",
        ),
        (
            agps.plugin,
            "as_evaluator as_latin_1 call_arguments check_signature checks detect_encoding fingerprint_of printable "
            "MAX_NUMBERS disk leaving placeholder_values read_table took "
            "PAGE_MARK Dialect Table TableError TableTooLongError scan_table "
            "Contents Footprint asks_to_stop contents_of own_modules read_outputs Expression WithUnit waiting "
            "ArrayWithUnit states_another_unit",
        ),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_public_names_never_shrink(module, names):
    assert set(module.__all__) == set(names.split())
    assert all(hasattr(module, name) for name in module.__all__)


def test_the_manual_names_every_argument_field_and_status():
    manual = (ROOT / "docs/interface.md").read_text("utf-8")
    described = (agps.optimize, agps.Variable, agps.Result)
    names = [name for each in described for name in inspect.signature(each).parameters] + list(agps.Status)
    assert [name for name in names if f"`{name}`" not in manual] == []


def test_no_modules_import_each_other_in_a_circle():
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in SOURCES}
    graph = {name.removeprefix("plugins."): set(imports(path)) for name, path in paths.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > len(graph)
