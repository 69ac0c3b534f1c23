"""The README's picture: the work of each solver on each job."""

from statistics import geometric_mean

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
    "ladder": ("peer, coarse and then fine", "^", "#d98a1f"),
    "peer": ("peer, final precision", "s", "#777777"),
}


def plot_work(tables):
    """`tables` has the rows of each family of programs. The peer is DFO-LS for a calibration, and else COBYQA."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    jobs = {}
    for solver, rows in (each for table in tables.values() for each in table.items()):
        kind = solver if solver in MARKS else "ladder" if "ladder" in solver else "peer"
        for name, row in rows.items():
            jobs.setdefault(name.split()[0], {}).setdefault(kind, []).append(row)
    held_out = [*dict.fromkeys(name.split()[0] for name in tables["held-out"]["told"])]
    figure = Figure((9, 4.8), layout="constrained")
    groups = {"not tuned on": held_out, "tuned on": [name for name in jobs if name not in held_out]}
    panels = figure.subplots(2, sharex=True, height_ratios=[len(names) for names in groups.values()])
    for axes, (title, names) in zip(panels, groups.items(), strict=True):
        for place, name in enumerate(names):
            for kind, rows in jobs[name].items():
                (_, marker, colour), solved = MARKS[kind], 2 * sum(row.solved for row in rows) > len(rows)
                work = geometric_mean(row.score for row in rows)
                axes.plot(work, place, marker, color=colour, mfc=colour if solved else "white")
        axes.set_yticks(range(len(names)), [TITLES[name] for name in names])
        axes.set(xscale="log", ylim=(len(names) - 0.5, -0.5), ylabel=title)
        axes.yaxis.set_label_position("right")
        axes.grid(color="0.9")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlabel("work of a whole run, in simulations at the final precision (less is better)")
    for label, marker, colour in MARKS.values():
        axes.plot([], [], marker, color=colour, label=label)
    axes.plot([], [], "o", color="black", mfc="white", label="often missed")
    figure.legend(loc="outside upper center", ncols=5, frameon=False, handletextpad=0.1, columnspacing=1)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}):
        figure.savefig(ROOT / "docs/work.svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
