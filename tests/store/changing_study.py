"""A small design problem with every feature, which can be edited, and simulated by a function, a program or hand."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import agps
from agps_subprocess import SubprocessEvaluator

PRICES = {"oak": 0.5, "ash": 0.2, "elm": 0.0}
WAS = {"gap": 2.0, "lip": 0.5}  # what the model takes for a variable that the problem lacks
ACCURACY = 0.01
PROGRAM = """
function first(file,  line) { if (file == "") return 0; getline line < file; close(file); return line + 0 }
BEGIN {
    load = first(loads); error = first(mesh); offset = first(home "/offset.txt")
    wood = wood == "" ? "oak" : wood
    print a, b, gap, lip, wood, load, error, offset, seed + 0, "(" loads mesh ")" >> (home "/../calls.log")
    price = wood == "elm" ? 0 : wood == "ash" ? 0.2 : 0.5; noise = seed ? seed % 101 / 500 - 0.1 : 0
    miss = a - load - error - offset
    printf "miss = %.17g\\ntilt = %.17g\\nsize = %.17g\\n", miss, b - 1 + miss / 2, a + b
    printf "loss = %.17g\\n", miss ^ 2 + (b - 1) ^ 2 + (gap - 1.5) ^ 2 + (lip - 1) ^ 2 + price + noise
    printf "rest = %.17g\\nedge = %.17g\\n", gap - 1.5, lip - 1
}
"""


def number_in(file):
    return float(Path(file).read_text()) if file else 0.0


def model(a, b, gap=WAS["gap"], lip=WAS["lip"], wood="oak", loads="", eps="", seed=0):
    """The outputs, and all that they were made from."""
    load, error, offset = number_in(loads), number_in(eps), number_in("offset.txt")
    miss, noise = a - load - error - offset, seed % 101 / 500 - 0.1 if seed else 0
    loss = miss**2 + (b - 1) ** 2 + (gap - 1.5) ** 2 + (lip - 1) ** 2 + PRICES[wood] + noise
    outputs = {"miss": miss, "tilt": b - 1 + miss / 2, "size": a + b, "loss": loss, "rest": gap - 1.5, "edge": lip - 1}
    return outputs, (a, b, gap, lip, wood, load, error, offset, seed, f"({loads}{eps})")


def logged(**values):
    outputs, inputs = model(**values)
    with open("../calls.log", "a") as log:
        print(*inputs, file=log)
    return outputs


def calls():
    """The inputs of each simulation so far."""
    lines = [line.split() for line in Path("../calls.log").read_text().splitlines()]
    return [tuple(word if word[0] in "(aeo" else float(word) for word in line) for line in lines]


@dataclass
class Problem:
    form: str  # function, program or hand
    goal: str  # cost, fit or mean
    names: list[str]
    woods: list[str]
    shares: dict[str, float]  # by case
    meshes: list[str]
    limit: float | None
    upper: float = 4.0
    factor: int = 1  # in a formula that only reports
    budget: int = 60  # of replications
    files: dict[str, float] = field(default_factory=dict)

    def write(self, name, number):
        self.files[name] = number
        Path(name).write_text(f"{number}\n")

    @property
    def variables(self):
        numbers = [agps.Variable(name, 2, -1, self.upper, was=WAS.get(name)) for name in self.names]
        return numbers + [agps.Variable("wood", "oak", choices=self.woods) for _ in self.woods[:1]]

    @property
    def options(self):
        total = "sum(share * loss)" if self.shares else "loss"
        reported = "a" if self.goal == "fit" else "cost"
        options = {"derived": {"cost": total, "report": f"{self.factor} * {reported}"}, "accuracy": ACCURACY}
        options["withheld"] = ["report"]
        if self.shares:
            cases = {name: {"loads": f"{name}.txt", "share": share} for name, share in self.shares.items()}
            options |= {"cases": cases, "withheld": ["report", "share"]}
        if self.meshes:
            options |= {"precision": agps.Levels(self.meshes)}
        if self.limit:
            options |= {"constraints": agps.OutputConstraint("size", upper=self.limit)}
        if self.goal == "fit":
            options |= {"objective": agps.LeastSquares(dict.fromkeys(["miss", "tilt", "rest", "edge"], 0.0), 1.0)}
        if self.goal == "mean":
            budget = self.budget * max(len(self.shares), 1)
            options |= {"replications": agps.Replications(), "max_evaluations": budget, "accuracy": None}
        return options

    @property
    def evaluator(self):
        names = [*sorted(self.names), *["wood"] * bool(self.woods), *["loads"] * bool(self.shares)]
        names += ["seed"] * (self.goal == "mean")
        if self.form == "function":
            parameters = [*names, *["eps"] * bool(self.meshes)]
            given = ", ".join(f"{name}={name}" for name in parameters)
            return agps.by_name(eval(f"lambda {', '.join(parameters)}: logged({given})"))
        values = WAS | {name: f"{{{{{name}}}}}" for name in names} | ({"mesh": "{{eps}}"} if self.meshes else {})
        words = [word for name, value in values.items() for word in ("-v", f"{name}={value}")]
        outputs = {name: f"{name} =" for name in ("miss", "tilt", "size", "loss", "rest", "edge")}
        command = ["awk", "-v", f"home={Path.cwd()}", *words, PROGRAM]
        inputs = [f"{name}.txt" for name in self.shares]  # the meshes are found by themselves
        return SubprocessEvaluator(command, outputs=outputs, inputs=inputs, keep_failed=0)

    def true_outputs(self, variables, eps):
        """The objective and the greatest size, without noise."""
        cases = [(f"{name}.txt", share) for name, share in self.shares.items()] or [("", 1)]
        outputs = [(model(**variables, loads=loads, eps=eps or "")[0], share) for loads, share in cases]
        squares = sum(each[name] ** 2 for each, _ in outputs for name in ("miss", "tilt", "rest", "edge"))
        total = sum(share * each["loss"] for each, share in outputs)
        return squares if self.goal == "fit" else total, outputs[0][0]["size"]

    def least(self):
        def outputs(x):
            wood = {"wood": min(self.woods, key=PRICES.get)} if self.woods else {}
            return self.true_outputs(dict(zip(self.names, x, strict=True)) | wood, self.meshes and self.meshes[-1])

        room = [{"type": "ineq", "fun": lambda x: self.limit - outputs(x)[1]}] if self.limit else []
        box = [(-1, self.upper)] * len(self.names)
        with warnings.catch_warnings(action="ignore"):
            return minimize(lambda x: outputs(x)[0], np.ones(len(box)), bounds=box, constraints=room, tol=1e-10).fun
