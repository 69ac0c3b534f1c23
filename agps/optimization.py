"""This module defines `optimize`, which declares each option once. Here the runtime meets the console."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, Never

import anyio
import anyio.to_thread

from agps.console import displayed
from agps.evaluator import Evaluator
from agps.events import Event
from agps.options import (
    Option,
    Options,
    count_or_auto,
    count_or_limiter,
    declared,
    directory,
    documented,
    existing_paths,
    listener,
    names,
    refuse_unknown,
    seconds,
    whole,
    work,
)
from agps.problem.goals.gradients import read_gradients
from agps.problem.goals.trade_off import FRONT_SIZE
from agps.problem.reading.checks import flag, number
from agps.problem.replications import Replications, read_replications
from agps.result import Result
from agps.runtime.callables import as_evaluator
from agps.runtime.halting import Halt
from agps.runtime.plan import Plan
from agps.runtime.run import Run
from agps.runtime.threads import detached
from agps.search.method import PatternSearch

if TYPE_CHECKING:
    from rich.console import Console


@documented()
async def optimize(
    cost: Annotated[
        Callable[..., Any] | Evaluator,
        Option(
            "The simulation: a function `cost(x, eps)`, async or not, or an Evaluator. It returns a number, or a dict "
            "of named outputs. Without a `precision` it is called as `cost(x)`.",
            elsewhere="fun func function f",
            in_file=False,
        ),
    ],
    x0: Annotated[
        Any,
        Option("Where to start: numbers, a dict of them by name, or a Variable each.", in_file=False),
    ],
    bounds: Annotated[
        Any,
        Option(
            "A (lower, upper) pair for each variable, None being open; a dict of those by name; or SciPy's Bounds.",
            elsewhere="lb ub lower upper limits lower_bound upper_bound",
            in_file=False,
        ),
    ] = None,
    constraints: Annotated[
        Any,
        Option("One or several of LinearConstraint, ours or SciPy's, and OutputConstraint.", in_file=False),
    ] = (),
    *,
    step: Annotated[
        Any,
        Option(
            "The first step: one for all variables, or one each. Default: a tenth of the range, else of the start.",
            elsewhere="rhobeg initial_tr_radius x_scale initial_step sigma0 initial_delta",
        ),
    ] = None,
    precision: Annotated[
        Any,
        Option(
            "The values of eps, from coarse to final: Precision(1e-2, 1e-6) for a tolerance, Levels([8, 16, 32]) for "
            "a list, a fixed number, a function of the mesh size's share of the first, or a dict of those.",
            elsewhere="eps epsilon fidelity fidelities levels",
            in_file=False,
        ),
    ] = None,
    method: Annotated[
        str | PatternSearch,
        Option('"model", "hooke-jeeves", "coordinate", or a PatternSearch.', elsewhere="algorithm solver sampler"),
    ] = "model",
    tol: Annotated[
        float | None,
        Option(
            "The last step size, as a share of the first. Default: from the precision.",
            elsewhere="xtol xatol rhoend final_tr_radius min_mesh_size variable_tolerance",
        ),
    ] = None,
    objective: Annotated[
        Any,
        Option(
            'The name of the output to optimize; a bare number is the output "cost". A LeastSquares fits measured '
            "data. A list of two to four names gives the trade-offs between them, as `result.front`.",
            elsewhere="objectives data ydata loss sigma",
        ),
    ] = "cost",
    maximize: Annotated[
        bool | Sequence[bool],
        Option(
            "Seek the greatest value. With several objectives, one flag for all or a list.",
            elsewhere="direction directions sense minimize",
        ),
    ] = False,
    starts: Annotated[
        int | Literal["auto"],
        Option(
            'How many start points race each other: x0, and others that fill the feasible set. "auto" looks for as '
            "many optima as the budget allows.",
            count_or_auto,
            elsewhere="restarts multistart n_starts",
        ),
    ] = 1,
    seed: Annotated[
        int,
        Option("Chooses those other points, and a random simulator's seeds.", whole(0), elsewhere="rng random_state"),
    ] = 0,
    workers: Annotated[
        int | anyio.CapacityLimiter,
        Option(
            "How many simulations run at once. Several runs can share a CapacityLimiter, and it may change as they go.",
            count_or_limiter,
            elsewhere="jobs n_jobs parallel threads processes max_workers concurrency evaluation_concurrency",
        ),
    ] = 1,
    deterministic: Annotated[
        bool,
        Option("Make the search's path independent of `workers` and of which simulation ends first.", flag),
    ] = False,
    cache: Annotated[
        str | os.PathLike[str] | None,
        Option(
            "A directory that keeps every result. The same call on it resumes the run.",
            directory,
            elsewhere="storage checkpoint resume restart cache_dir cache_file",
        ),
    ] = None,
    max_evaluations: Annotated[
        int | None,
        Option(
            "The most simulations to start, over all calls of a resumed run.",
            whole(1),
            elsewhere="budget maxfev maxfun max_nfev maxiter max_iter max_iterations n_trials n_calls max_bb_eval",
        ),
    ] = None,
    max_time: Annotated[
        float | None,
        Option("Seconds that this call may take.", seconds, elsewhere="time_limit deadline walltime"),
    ] = None,
    target: Annotated[
        float | None,
        Option("Stop at a cost this good at the final precision.", number, elsewhere="f_target stopval"),
    ] = None,
    timeout: Annotated[float | None, Option("Seconds after which one simulation has failed.", seconds)] = None,
    retries: Annotated[int, Option("How often a failed point is tried again.", whole(0))] = 0,
    retry_failed: Annotated[bool, Option("On resuming, first try again the points that failed before.", flag)] = False,
    callback: Annotated[
        Callable[[Event], Any] | None,
        Option("Called with each event, and awaited if need be. A true return stops the run.", listener, in_file=False),
    ] = None,
    stop: Annotated[
        anyio.Event | None,
        Option("Set this event to stop the run, which then returns what it has.", in_file=False),
    ] = None,
    progress: Annotated[
        "bool | Console | None",
        Option(
            "None for a live display in a terminal or notebook, True for plain lines elsewhere too, False for "
            "nothing, or a rich Console to draw on.",
            elsewhere="disp verbose verbosity quiet display show_progress_bar",
        ),
    ] = None,
    accuracy: Annotated[
        float | str | None,
        Option(
            'End once less than this is left to gain: a number in the cost\'s units, or a text such as "0.1%".',
            elsewhere="ftol fatol atol rtol tolerance convergence_tolerance",
        ),
    ] = None,
    speedup: Annotated[
        float | None,
        Option("How many times cheaper the coarsest precision is than the final. `agps check` measures it."),
    ] = None,
    verify: Annotated[
        bool | None,
        Option("Check the cache by simulating two stored points again: None in doubt, True always, False never.", flag),
    ] = None,
    depends_on: Annotated[
        Iterable[str | os.PathLike[str]],
        Option("Files and folders that the simulation may read. A change in them is such a doubt.", existing_paths),
    ] = (),
    derived: Annotated[
        Mapping[str, str | Callable[..., Any]] | None,
        Option(
            "Values that follow from the variables, the precision and the outputs, by name. Each is an expression "
            'such as "max(stress) / width", or a function whose parameters are such names.',
            elsewhere="expressions formulas",
            in_file=False,
        ),
    ] = None,
    front_size: Annotated[
        int,
        Option("With several objectives, the most points that the front may have.", elsewhere="pop_size population"),
    ] = FRONT_SIZE,
    known: Annotated[
        Any,
        Option(
            "Results from elsewhere, which save work and may be wrong: a table's path, a DataFrame, or a list of dicts "
            "or Evaluations. False also keeps the run from learning from other runs in its cache.",
            elsewhere="warm_start history initial_points y0",
        ),
    ] = None,
    cases: Annotated[
        Any,
        Option(
            "Load cases or experiments, in each of which every point is simulated: a dict of settings for each name, "
            "a list of dicts, a DataFrame, or a table's path. The cost is then called as `cost(x, eps, case)`.",
            elsewhere="scenarios load_cases experiments conditions",
            in_file=False,
        ),
    ] = None,
    derived_per_case: Annotated[
        Mapping[str, str | Callable[..., Any]] | None,
        Option("Like `derived`, but worked out for each case from its own settings and outputs.", in_file=False),
    ] = None,
    replications: Annotated[
        Replications | None,
        Option(
            "Give `Replications()` for a random simulator, to minimize its mean. The cost is then called with a seed "
            "as its last argument, and the answer has an interval.",
            read_replications,
            elsewhere="noisy stochastic n_replications repeats",
            in_file=False,
        ),
    ] = None,
    withheld: Annotated[
        Iterable[str],
        Option(
            "Settings of the cases and derived values that the simulator is not given, such as weights and prices. "
            "Changing one then repeats no simulation.",
            names,
            elsewhere="weights",
        ),
    ] = (),
    gradients: Annotated[
        bool | Mapping[str, str | int] | None,
        Option(
            "For a simulator that returns its gradients: True if it returns (cost, gradient), or else the name of the "
            'output that holds each output\'s gradient, as in {"drag": "d_drag"}.',
            read_gradients,
            elsewhere="jac grad gradient jacobian derivatives sensitivities",
        ),
    ] = None,
    max_work: Annotated[
        float | None,
        Option("The most work, in runs at the final precision, over all calls of a resumed run.", work),
    ] = None,
    **unknown: Never,
) -> Result:
    """Minimize a simulated cost, starting at a coarse precision and tightening it as the search closes in.

    Most runs need `bounds` and `precision`. Add `accuracy` to stop as soon as the answer is good enough, `cache` to
    survive a crash, and `workers` to simulate in parallel.

    Raises:
        ProblemError: An argument is wrong. Nothing was evaluated.
        EvaluationError: The start point failed.
        StoreError: The cache directory cannot be used.
    """
    given = dict(locals())
    refuse_unknown(optimize, unknown, OPTIONS)
    evaluator = as_evaluator(cost)

    def prepare(**changed: Any) -> tuple[Plan, Any]:
        """Make the plan and its search, which may import SciPy, solve linear programs and read a long table."""
        plan = plan_for(**given | changed)
        return plan, plan.search()

    prepared, halt = None, Halt(stop, None)
    if known is not None and known is not False:
        async with halt.watching():
            with halt.cancelling_set_up():
                prepared = await detached(prepare)
    # A run that is stopped before its table has been read has no use for it.
    plan, search = prepared or await anyio.to_thread.run_sync(lambda: prepare(known=False if known is False else None))
    with displayed(progress) as show:
        return await Run(evaluator, plan, search, show).execute(stop)


OPTIONS = declared(optimize)


def plan_for(x0: Any, **given: Any) -> Plan:
    """Return the plan that `optimize` would make from these arguments."""
    return Plan(Options(optimize, {"x0": x0, **given}))
