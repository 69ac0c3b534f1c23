"""The display, interrupts and tables, in one real Jupyter kernel."""

import ast
import re
import time

import pytest
from jupyter_client import KernelManager

SET_UP = """
import sys
import anyio
import numpy as np
import agps

sys.modules["ipywidgets"] = None
NASTY = "<img src=x>"


class Cost:
    fingerprint = "cost"

    def __init__(self):
        self.finished, self.hangs = [], True

    async def evaluate(self, request):
        if self.hangs and len(self.finished) == 3:
            self.hangs = False
            print("hanging", flush=True)
            await anyio.sleep_forever()
        self.finished.append(request.x[0])
        return (request.x[0] - 1) ** 2
"""


class Kernel:
    def __init__(self, manager, client):
        self._manager, self._client = manager, client

    def run(self, code, status="ok"):
        """The cell's messages by kind. A cell that hangs is interrupted once its display has been drawn again."""
        messages, waiting = {}, []

        def receive(message):
            kind, content = message["msg_type"], message["content"]
            messages.setdefault(kind, []).append(content)
            if "hanging" in content.get("text", ""):
                waiting.append(message)
            elif waiting and kind == "update_display_data":
                waiting.clear()
                self._manager.interrupt_kernel()

        reply = self._client.execute_interactive(code, output_hook=receive, timeout=60, stop_on_error=False)
        assert reply["content"]["status"] == status, messages.get("error")
        return messages

    def shown(self, code, form="text/html"):
        return self.run(code)["execute_result"][0]["data"][form]

    def value(self, code):
        return ast.literal_eval(self.shown(code, "text/plain"))


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    manager = KernelManager(ip="127.0.0.1")
    manager.start_kernel(cwd=tmp_path_factory.mktemp("notebook"))
    client = manager.blocking_client()
    try:
        client.start_channels()
        client.wait_for_ready(60)
        (kernel := Kernel(manager, client)).run(SET_UP)
        yield kernel
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def rows(html):
    assert "<img src=x" not in html
    return [re.findall(r"<t[hd]>(.*?)</t[hd]>", row) for row in re.findall("<tr>(.*?)</tr>", html)]


@pytest.mark.parametrize("call", ["await agps.optimize", "agps.optimize_sync"])
def test_an_interrupted_cell_keeps_its_results_and_resumes(kernel, call):
    cell = f"result = {call}(cost, [3], method='coordinate', step=1, tol=0.2, cache={call!r}, verify=False)"
    kernel.run("cost = Cost()")
    messages = kernel.run(cell, status="error")
    (display,), updates = messages["display_data"], messages["update_display_data"]
    assert {each["transient"]["display_id"] for each in updates} == {display["transient"]["display_id"]}
    assert "running" in updates[0]["data"]["text/html"]
    assert "running" not in updates[-1]["data"]["text/html"]
    assert kernel.value("bool(sys.last_value.result.fun == min((x - 1) ** 2 for x in cost.finished))")

    messages = kernel.run(cell)
    assert "stream" not in messages
    assert "converged" in messages["update_display_data"][-1]["data"]["text/html"]
    assert kernel.value("result.fun, len(cost.finished) - len(set(cost.finished))") == (0, 0)


def test_an_interrupted_sweep_keeps_its_table(kernel):
    kernel.run("await agps.sweep(Cost(), [3], [(0, 4)], grid={'x0': 5})", status="error")
    assert kernel.value("[each.cost for each in sys.last_value.result]") == [1, 0, 1]


def test_a_result_shows_as_a_table(kernel):
    variables = "[agps.Variable(NASTY, NASTY, choices=[NASTY, 'steel'])]"
    table = rows(kernel.shown(f"agps.optimize_sync(lambda x: {{'cost': x[0], NASTY + 's': [1, 2]}}, {variables})"))
    assert ["&lt;img src=x&gt;"] * 3 in table
    assert ["&lt;img src=x&gt;s", *["1 to 2"] * 2] in [row[:3] for row in table]
    assert ["status", "converged"] in table


def test_a_fit_shows_its_errors(kernel):
    fit = "agps.LeastSquares([1, 2, 3, 2], sigma=0.2)"
    table = rows(kernel.shown(f"agps.optimize_sync(lambda x: np.full(4, x[0]), [1, 1], objective={fit})"))
    assert next((float(row[2]), row[3]) for row in table if row[0] == "x0") == (2, "± 0.1")
    assert next(row[3] for row in table if row[0] == "x1") == "undetermined"


def test_a_front_shows_its_points(kernel):
    cost = "lambda x: {'mass': x[0], 'sag': (1 - x[0]) ** 2}"
    code = f"result = agps.optimize_sync({cost}, [0.3], [(0, 1)], objective=['mass', 'sag'], front_size=4)\nresult"
    table = rows(kernel.shown(code))
    points = table[
        table.index(["front", "x0", "mass", "sag"]) + 1 : table.index(["eps", "runs", "each", "in all", "share"])
    ]
    assert len(points) == kernel.value("len(result.front)") > 2
    assert sum("balanced" in row[0] for row in points) == 1


def test_a_sweep_shows_both_its_ends(kernel):
    kernel.run("def fragile(x):\n    if x[0] == 99: raise agps.EvaluationError(NASTY)\n    return 2 * x[0]")
    table = rows(kernel.shown("agps.sweep_sync(fragile, [3], [(0, 99)], grid={'x0': 100})"))
    assert table[0] == ["", "x0", "cost", "error"]
    assert [row[0] for row in table[15:18]] == ["14", "…", "85"]
    assert table[30:32] == [["98", "98", "196", ""], ["99", "99", "", "&lt;img src=x&gt;"]]


def test_a_task_that_begins_between_two_cells_has_the_notebooks_display(kernel):
    kernel.run(
        "import asyncio, IPython.display as shown\n"
        "calls, original = [], shown.display\n"
        "shown.display = lambda *given, **more: calls.append(1) or original(*given, **more)\n"
        "async def job():\n"
        "    await asyncio.sleep(0.2)\n"
        "    return await agps.optimize(lambda x: x[0] ** 2, [3.0], max_evaluations=3)\n"
        "task = asyncio.create_task(job())"
    )
    time.sleep(2)
    kernel.run("await task; shown.display = original")
    assert kernel.value("calls") == [1]
