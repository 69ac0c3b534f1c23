"""Runs with gradients: each kind of problem reaches its known answer, and no gradient is taken on trust."""

import numpy as np
import pytest
import trio
from scipy.optimize import LinearConstraint, curve_fit, minimize, rosen, rosen_der

import agps
from agps.search.gradient.curvature import Curvature
from agps.search.gradient.quadratic import QuadraticProgram
from tests.helpers import Events, points, scatter, simulate, solve

N = 30
WEIGHTS, CENTRE, WAVE = np.geomspace(1, 30, N), np.sin(np.arange(N)), np.cos(3 * np.arange(N))
LADDER = {"precision": agps.Levels([1e-1, 1e-2, 1e-6]), "speedup": 25}
TOLD = pytest.mark.filterwarnings("ignore:the gradient of")  # the caveats have it too
ACCURACY = 0.02  # about four millionths of the start's cost
BOX = [(-3, 3)] * N


def valley(x, eps=0):
    """Its optimum moves with eps."""
    away = x - CENTRE - eps * WAVE
    return WEIGHTS @ (away**2 + away**4 / 4), WEIGHTS * (2 * away + away**3)


def descend(cost=valley, x0=None, run=solve, **options):
    options = {"bounds": BOX, "gradients": True, "accuracy": ACCURACY, **LADDER, **options}
    return run(cost, np.full(N, 2.0) if x0 is None else x0, **options)


def at_final(result):
    return [each for each in result.history if each.eps == 1e-6]


def test_the_steps_are_taken_coarse_and_the_claim_is_made_fine():
    result = descend()
    assert (result.status, result.eps, result.caveats) == ("accuracy_met", 1e-6, ())
    assert max(result.fun, result.left_to_gain) < ACCURACY
    assert len(at_final(result)) <= 3
    assert result.nfev < 2.5 * N


def test_without_an_accuracy_it_ends_stationary():
    result = descend(accuracy=None)
    assert (result.status, result.success) == ("stationary", True)
    assert result.x == pytest.approx(CENTRE, abs=0.01)


@pytest.mark.parametrize("n", [1, 2, 10])
def test_a_curved_valley_without_precisions(n):
    def cost(x):
        return (rosen(x), rosen_der(x)) if n > 1 else ((x[0] - 1) ** 2, 2 * (x[0] - 1))

    result = solve(cost, [0.2] * n, gradients=True)
    assert result.status == "stationary"
    assert result.x == pytest.approx(np.ones(n), abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_a_claim_holds_where_the_curvatures_span_eight_decades(seed):
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(8, 8)))[0]
    hessian = turn * np.geomspace(1e-4, 1e4, 8) @ turn.T
    result = solve(lambda x: (x @ hessian @ x / 2, hessian @ x), [3.0] * 8, gradients=True, accuracy=1e-5)
    assert (result.status, result.fun < 1e-5) == ("accuracy_met", True)


def test_it_leaves_a_saddle():
    def cost(x):
        return (x[0] ** 2 - 1) ** 2 + (x[1] ** 2 - 1) ** 2, 4 * x * (x * x - 1)

    assert solve(cost, [0.0, 0.0], bounds=[(-2, 2)] * 2, gradients=True, accuracy=1e-6).fun < 1e-6


def test_it_leaves_the_saddle_to_which_a_symmetric_design_leads():
    """From equal values, all gradients are equal too, so no step breaks the symmetry."""
    powers = np.arange(1, 7)

    def cost(x):
        misses = (x[:, None] ** powers).sum(axis=0) - (np.array([1, 2, 3, 2, 0, 0])[:, None] ** powers).sum(axis=0)
        return misses @ misses, 2 * (powers * x[:, None] ** (powers - 1)) @ misses

    result = solve(cost, np.full(6, 2.0), gradients=True, accuracy=0.5)
    assert result.success
    assert result.fun < 5


def test_bounds_and_rows_hold_at_every_point_and_the_answer_is_scipys():
    rows = [LinearConstraint(np.ones(N), 9, np.inf), LinearConstraint(np.eye(N)[0] - np.eye(N)[1], 0, 0)]
    bounds = [(-0.2, 2)] * N
    result = descend(bounds=bounds, constraints=rows)
    best = minimize(valley, result.x, (1e-6,), jac=True, bounds=bounds, constraints=rows, tol=1e-12, method="SLSQP")
    assert (result.status, result.x.min()) == ("accuracy_met", -0.2)
    assert result.fun == pytest.approx(best.fun, abs=ACCURACY)
    assert all(min(x) >= -0.2 and sum(x) >= 9 - 1e-12 and x[0] == x[1] for x in points(result))


@pytest.mark.parametrize("start", [0.1, 2.0])
def test_a_limit_on_an_array_and_a_greatest_value(start):
    def cost(x, eps):
        radii = np.array([x[:3] @ x[:3], x[3:] @ x[3:]])
        return {
            "sum": x.sum() + eps,
            "radii": radii + eps,
            "ones": np.ones(5),
            "d": [2 * x * (np.arange(5) < 3), 2 * x * (np.arange(5) > 2)],
        }

    limit = agps.OutputConstraint("radii", upper=1)
    more = {"objective": "sum", "maximize": True, "gradients": {"sum": "ones", "radii": "d"}}
    result = descend(cost, [start] * 5, bounds=BOX[:5], constraints=[limit], **more)
    assert (result.status, result.outputs["radii"].max() <= 1) == ("accuracy_met", True)
    assert result.fun == pytest.approx(3**0.5 + 2**0.5, abs=ACCURACY)


def test_limits_that_cannot_be_met_are_said_to_be():
    def cost(x):
        return {"cost": x[0], "gradient": [1, 0], "size": 2 + x @ x, "d_size": 2 * x}

    limit, gradients = agps.OutputConstraint("size", upper=1), {"cost": "gradient", "size": "d_size"}
    assert solve(cost, [1, 1], constraints=[limit], gradients=gradients).status == "infeasible"


def test_the_chain_rule_passes_through_cases_formulas_and_a_log_scale():
    @agps.by_name
    async def cost(area, tilt, load):
        return {"sag": load / area + (tilt - load) ** 2, "d_sag": [-load / area**2, 2 * (tilt - load)]}

    variables = [agps.Variable("area", 100, 1e-3, 1e3, log=True), agps.Variable("tilt", 0, -5, 5)]
    cases, derived = {"light": {"load": 1}, "heavy": {"load": 3}}, {"cost": "max(sag) + area"}
    result = agps.optimize_sync(
        cost, variables, cases=cases, derived=derived, gradients={"sag": "d_sag"}, accuracy=1e-5
    )

    def sags(x):
        return x[2] - np.array([1, 3]) / x[0] - (x[1] - np.array([1, 3])) ** 2

    best = minimize(lambda x: x[2] + x[0], [1, 2, 5], constraints={"type": "ineq", "fun": sags}, tol=1e-12)
    assert (result.status, result.fun) == ("accuracy_met", pytest.approx(best.fun, abs=1e-5))


def test_discrete_variables_are_searched_beside_and_their_derivatives_are_ignored():
    def cost(x, eps):
        ribs, metal, away = x[0], x[1], x[2:] - x[0] / 4 + eps
        return (ribs - 6.2) ** 2 + [1, 0, 2][int(metal)] + away @ away, [np.nan, 7, *2 * away]

    variables = [
        agps.Variable("ribs", 1, 0, 20, integer=True),
        agps.Variable("metal", "tin", choices=["tin", "zinc", "lead"]),
    ]
    result = descend(cost, variables + [agps.Variable(name, 0, -5, 5) for name in "abc"], bounds=None)
    assert (result.status, result.variables["ribs"], result.variables["metal"]) == ("accuracy_met", 6, "zinc")
    assert result.fun == pytest.approx(0.04, abs=ACCURACY)


def test_several_starts_find_the_deeper_basin():
    def cost(x, eps):
        return np.sum(x**4 - 16 * x**2 + 5 * x) / 2 + eps, 2 * x**3 - 16 * x + 2.5

    one, many = (descend(cost, [3, 3], bounds=[(-5, 5)] * 2, starts=starts) for starts in (1, 8))
    assert (one.x, many.x) == (pytest.approx([2.75] * 2, abs=0.05), pytest.approx([-2.90] * 2, abs=0.05))
    assert len(at_final(many)) <= 3


def test_a_fit_has_the_estimates_and_standard_errors_of_scipy():
    times = np.linspace(0, 4, 30)

    def decay(x, eps=0):
        fall = np.exp(-(x[1] + eps) * times)
        return x[0] * fall + x[2], np.column_stack([fall, -x[0] * times * fall, np.ones(30)])

    data = decay([2.5, 1.3, 0.5])[0] + 0.05 * np.random.default_rng(0).normal(size=30)
    result = descend(decay, [1.5, 0.6, 0.1], bounds=BOX[:3], objective=agps.LeastSquares(data), accuracy=None)
    estimates, covariance = curve_fit(lambda _, *x: decay(x, 1e-6)[0], times, data, [1.5, 0.6, 0.1])
    errors = np.sqrt(covariance.diagonal())
    assert (result.status, result.nfev < 25) == ("stationary", True)
    assert np.all(np.abs(result.x - estimates) < errors / 10)
    assert list(result.fit.standard_errors.values()) == pytest.approx(errors, rel=0.02)


def test_failures_shorten_the_step():
    def cost(x, eps):
        if scatter(x, eps) < 0.2 and x[0] != 2:
            raise agps.EvaluationError("no convergence")
        return valley(x, eps)

    result = descend(cost)
    assert any(each.error for each in result.history)
    assert (result.status, result.fun < ACCURACY) == ("accuracy_met", True)


def test_noise_as_large_as_eps_does_no_harm():
    def cost(x, eps):
        value, gradient = valley(x, eps)
        return value + eps * scatter(x, eps), gradient + eps * np.sin(1e3 * scatter(x) * np.arange(N))

    result = descend(cost)
    assert (result.status, valley(result.x, 1e-6)[0] < ACCURACY, len(at_final(result)) < 10) == (
        "accuracy_met",
        True,
        True,
    )


def test_a_kink_gives_no_false_success():
    def cost(x):
        return 10 * abs(x[1] - x[0] ** 2) + (x[0] - 1) ** 2, 10 * np.sign(x[1] - x[0] ** 2) * np.array(
            [-2 * x[0], 1]
        ) + [2 * x[0] - 2, 0]

    result = solve(cost, [-1, 2], gradients=True, accuracy=1e-4)
    assert result.fun < 1e-4 if result.success else result.status == "stalled"


def test_spare_workers_try_shorter_steps_and_a_decrease_cancels_them():
    async def cost(x, eps):
        await trio.sleep((1 + scatter(x, eps)) * (25 if eps < 1e-3 else 1))
        return valley(x, eps)

    result = descend(cost, run=simulate, workers=4, callback=(events := Events()))
    assert (result.status, result.fun < ACCURACY) == ("accuracy_met", True)
    assert any(getattr(each, "evaluation", None) and each.evaluation.status == "cancelled" for each in events)


def test_a_stopped_run_resumes_and_repeats_nothing(tmp_path):
    whole = descend()
    first = descend(cache=tmp_path, max_evaluations=20)
    rest = descend(cache=tmp_path)
    assert (first.status, first.eps, rest.x.tolist()) == ("max_evaluations", whole.eps, whole.x.tolist())
    assert first.nfev + rest.nfev == whole.nfev + 1  # the first call's answer
    assert descend(cache=tmp_path, accuracy=2e-3).left_to_gain < 2e-3


FAULTS = {
    "a sign": (lambda g, x: -g, "x0"),
    "one sign": (lambda g, x: g * np.where(np.arange(N) == 17, -1, 1), "x17"),
    "an order": (lambda g, x: g[::-1], "x0"),
    "a unit": (lambda g, x: g * np.where(np.arange(N) == 4, 1000, 1), "x4"),
    "all units": (lambda g, x: g / 1000, "x0"),
    "zeros": (lambda g, x: g * (np.arange(N) != 25), "x25"),
}


@pytest.mark.parametrize("fault", FAULTS)
@TOLD
def test_a_wrong_gradient_is_named_before_the_search(fault):
    spoil, name = FAULTS[fault]
    result = descend(lambda x, eps: (valley(x, eps)[0], spoil(valley(x, eps)[1], x)))
    assert (result.status, result.success, len(at_final(result)) <= 2) == ("gradient_wrong", False, True)
    assert f"'{name}'" in result.caveats[0]
    assert ("', '" in result.caveats[0]) == (fault in ("a sign", "an order", "all units"))


SLIPS = {
    "a missing term": lambda g, x: g - 0.3 * x,
    "a missing term of one variable": lambda g, x: g + 1.0 * (np.arange(N) == 3),
    "zeros for a weak variable": lambda g, x: g * (np.arange(N) != 1),
    "an offset": lambda g, x: g + 0.3 * WAVE,
    "a tenth": lambda g, x: g * (1 + WAVE / 10),
}


@pytest.mark.parametrize("slip", SLIPS)
@TOLD
def test_an_inexact_gradient_converges_or_is_named(slip):
    result = descend(lambda x, eps: (valley(x, eps)[0], SLIPS[slip](valley(x, eps)[1], x)))
    if "zeros" in slip and not result.success:
        assert "'x1'" in result.caveats[0]
    else:
        assert (result.status, result.fun < ACCURACY, len(at_final(result)) < N) == ("accuracy_met", True, True)
        assert bool(result.caveats) == (slip != "a tenth")


@TOLD
def test_a_wrong_gradient_of_a_limit_is_named():
    def cost(x):
        return {"cost": -x.sum(), "d": -np.ones(3), "size": x @ x, "d_size": 2 * x * [1, 1, 3]}

    limit = agps.OutputConstraint("size", upper=1)
    result = solve(cost, [0.3] * 3, constraints=[limit], gradients={"cost": "d", "size": "d_size"})
    assert (result.status, "of 'size' disagrees with the values for 'x2' (" in result.caveats[0]) == (
        "gradient_wrong",
        True,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": ["cost", "mass"]}, "several objectives"),
        ({"replications": True, "max_evaluations": 100, "precision": None, "speedup": None}, "replications"),
        ({"method": "coordinate", "accuracy": None, "speedup": None}, "another method"),
        ({"constraints": [agps.OutputConstraint("mass", upper=1)]}, "'mass', but gradients has none"),
        ({"gradients": "d_cost"}, "give True for a cost"),
        ({"jac": True}, "gradients"),
    ],
)
def test_what_it_does_not_serve_is_refused(options, message):
    with pytest.raises(agps.ProblemError, match=message):
        descend(**options)


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (1.0, "no output 'gradient'"),
        ((1.0, [1, 2]), "has 2 numbers; give one for each of the 30"),
        ((1.0, [np.nan] * N), "holds nan"),
    ],
)
def test_a_reply_without_a_whole_gradient_fails_the_start(reply, message):
    with pytest.raises(agps.AgpsError, match=message):
        descend(lambda x, eps: reply)


def test_the_matrix_is_that_of_the_bfgs_updates():
    random, curvature, matrix = np.random.default_rng(0), Curvature(5), 3 * np.eye(5)
    for step in random.normal(size=(8, 5)):
        curvature.learn(step, step * random.uniform(1, 9, 5))
    for step, change in curvature.pairs:
        bent = matrix @ step
        matrix += np.outer(change, change) / (step @ change) - np.outer(bent, bent) / (step @ bent)
    assert curvature.matrix(3) == pytest.approx(matrix)


@pytest.mark.parametrize("seed", range(40))
def test_the_subproblem_meets_the_conditions_of_an_optimum(seed):
    random = np.random.default_rng(seed)
    root, rows, ones = random.normal(size=(8, 6)), random.normal(size=(9, 6)), np.ones(6)
    program = QuadraticProgram(root.T @ root, 9 * random.normal(size=6), rows, random.uniform(0, 1, 9), -ones, ones)
    step, multipliers = program.solve()
    normals = np.vstack([rows, np.eye(6), -np.eye(6)])
    room = np.concatenate([program.room, ones, ones]) - normals @ step
    assert min(*room, *multipliers) > -1e-8
    assert [*(program.gradient + program.hessian @ step + multipliers @ normals), room @ multipliers] == pytest.approx(
        [0] * 7, abs=1e-7
    )


@TOLD
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("factor", [0, -1])
def test_an_error_too_weak_to_show_at_the_start_is_named_at_the_end(factor, seed):
    def cost(x, eps):
        value, gradient = valley(x, eps)
        return value, gradient * np.where(np.arange(N) == 0, factor, 1)

    result = descend(cost, np.random.default_rng(seed).uniform(-2, 2, N))
    assert result.fun < ACCURACY if result.success else "'x0'" in result.caveats[0]


@pytest.mark.parametrize(("accuracy", "status"), [(ACCURACY, "stalled"), (None, "stationary")])
def test_noise_of_the_values_is_not_blamed_on_the_gradient(accuracy, status):
    def cost(x, eps):
        value, gradient = valley(x, eps)
        return value + 5 * ACCURACY * scatter(x), gradient

    result = descend(cost, accuracy=accuracy)
    # A run that has stalled claims no accuracy, so it need only have come within the noise.
    assert (result.status, valley(result.x)[0] < (5 if accuracy else 1) * ACCURACY) == (status, True)


@TOLD
@pytest.mark.parametrize("fault", ["reversed", "sign at the final precision", "power"])
def test_a_wrong_gradient_is_not_reported_as_a_limit_that_cannot_be_met(fault):
    """The start is feasible, and its equal widths hide each fault."""

    def mast(x, eps):
        above = 1 - (np.arange(len(x) * eps) + 0.5) / (len(x) * eps)
        bending = (above**3).reshape(len(x), eps).mean(axis=1) / len(x)
        sign = 1 if fault.startswith("sign") and eps == 16 else -1
        of_sway = sign * 4 * bending * x ** (-4 if fault == "power" else -5)
        of_mass = 2 * x[:: -1 if fault == "reversed" else 1] / len(x)
        return {"cost": np.mean(x**2), "sway": bending @ x**-4, "of_mass": of_mass, "of_sway": of_sway}

    result = solve(
        mast,
        np.ones(40),
        bounds=[(0.1, 2)] * 40,
        constraints=[agps.OutputConstraint("sway", upper=0.5)],
        gradients={"cost": "of_mass", "sway": "of_sway"},
        precision=agps.Levels([1, 4, 16]),
        accuracy="0.1%",
    )
    assert result.status in ("gradient_wrong", "stalled")
    assert f"the gradient of '{'cost' if fault == 'reversed' else 'sway'}'" in result.caveats[0]
