"""The README's picture: the work of each solver on each job."""

from tests.benchmarks.programs.compare import HELD_OUT, load
from tests.helpers import ROOT

TITLES = {
    "afterburner": "afterburner (Cantera)",
    "moxon": "Moxon antenna (nec2c)",
    "end_quench": "end quench fit (scikit-fem)",
    "crane": "crane (SciPy)",
    "ignition": "ignition fit (Cantera)",
    "yagi": "Yagi antenna (nec2c)",
    "bracket_zones": "bracket, five limits (CalculiX)",
    "battery": "battery fit (PyBaMM)",
    "ponds": "detention ponds (SWMM)",
    "bracket": "bracket, one kinked limit (CalculiX)",
    "heat_spreader": "heat spreader (scikit-fem)",
    "marimba": "marimba bar (scikit-fem)",
    "snubber": "snubber (ngspice)",
    "packed_bed": "packed bed fit (SciPy)",
}
MARKS = {
    "told": ("agps, told the accuracy", "o", "#0b62a4"),
    "default": ("agps, default options", "D", "#74b3e3"),
    "dfols": ("DFO-LS", "^", "#d98a1f"),
    "cobyqa": ("COBYQA", "s", "#777777"),
}


def plot_work(table):
    """On a calibration agps is given the residuals, as DFO-LS is."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure((8, 4.8), layout="constrained")
    groups = {"not tuned on": HELD_OUT, "tuned on": [name for name in table if name not in HELD_OUT]}
    panels = figure.subplots(2, sharex=True, height_ratios=[len(names) for names in groups.values()])
    for axes, (title, names) in zip(panels, groups.items(), strict=True):
        for place, name in enumerate(names):
            unit = load(name).final_work
            for solver, (_, marker, colour) in MARKS.items():
                if row := table[name].get(f"fit {solver}", table[name].get(solver)):
                    axes.plot(row.work / unit, place, marker, color=colour, mfc=colour if row.solved else "white")
        axes.set_yticks(range(len(names)), [TITLES[name] for name in names])
        axes.set(xscale="log", ylim=(len(names) - 0.5, -0.5), ylabel=title)
        axes.yaxis.set_label_position("right")
        axes.grid(color="0.9")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlabel("work of a whole run, in simulations at the final precision (less is better)")
    for label, marker, colour in MARKS.values():
        axes.plot([], [], marker, color=colour, label=label)
    axes.plot([], [], "o", color="black", mfc="white", label="missed the optimum")
    figure.legend(loc="outside upper center", ncols=5, frameon=False, handletextpad=0.1, columnspacing=1)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}):
        figure.savefig(ROOT / "docs/work.svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
