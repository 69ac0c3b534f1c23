"""Staff a help desk that SimPy simulates: the least mean cost of a day, with a limit on the mean wait.

pip install simpy matplotlib && python examples/help_desk.py [PICTURE]
"""

import random
import sys
from statistics import fmean

import simpy

import agps

VARIABLES = [
    agps.Variable("agents", 12, 2, 20, integer=True),
    agps.Variable("minutes", 4, 2, 15),  # that an agent gives a call. After a hasty one, more people call again
]


@agps.by_name
def day(agents, minutes, seed):
    """Each caller has a generator of its own, so that one seed is the same day however the desk is staffed."""
    world, arrivals, waits = simpy.Environment(), random.Random(seed), []
    desk = simpy.Resource(world, agents)

    def caller(own):
        needed = own.expovariate(1 / 4)
        for _ in range(3):
            with desk.request() as turn:
                came = world.now
                yield turn
                waits.append(world.now - came)
                yield world.timeout(minutes * own.gammavariate(4, 1 / 4))
            if needed < minutes:
                return
            yield world.timeout(own.uniform(10, 60))

    def callers():
        while world.now < 240:
            world.process(caller(random.Random(arrivals.random())))
            yield world.timeout(arrivals.expovariate(0.6))

    world.process(callers())
    world.run()
    return {"cost": 120 * agents + 4 * len(waits), "wait": fmean(waits)}


def draw(result, path):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(3, sharex=True, figsize=(7, 5.5), layout="constrained")
    finished = [each for each in result.history if each.cost is not None]
    numbers = [each.number for each in finished]
    columns = {"agents": [each.x[0] for each in finished], "minutes": [each.x[1] for each in finished]}
    for panel, (name, values) in zip(
        panels, (columns | {"cost": [each.cost for each in finished]}).items(), strict=True
    ):
        panel.plot(numbers, values, ".", markersize=2)
        panel.set_ylabel(name)
    panels[-1].axhspan(*result.interval, color="C1", label="95% interval of the answer's mean")
    panels[-1].set_xlabel("replication")
    panels[-1].legend()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    result = agps.optimize_sync(
        day,
        VARIABLES,
        constraints=agps.OutputConstraint("wait", upper=1.5),
        replications=agps.Replications(),
        max_evaluations=800,
    )
    print(result.message)
    print("{agents} agents, {minutes:.1f} minutes a call".format(**result.variables))
    for name, (lower, upper) in result.intervals.items():
        print(f"mean {name} {result.outputs[name]:.4g}, from {lower:.4g} to {upper:.4g}")
    if sys.argv[1:]:
        draw(result, sys.argv[1])
