"""A FastAPI app that starts, watches and cancels calibrations, and answers requests while they run.

pip install fastapi uvicorn && python examples/web_service.py
curl localhost:8000/fits --json '{"times": [1, 2, 4, 7, 10], "temperatures": [71.6, 58.7, 41.0, 28.4, 23.7]}'
curl localhost:8000/fits/0
curl localhost:8000/fits/0 -X DELETE
"""

import contextlib
import math

import anyio
import uvicorn
from fastapi import FastAPI, HTTPException, Request
from pydantic import BaseModel
from scipy.integrate import solve_ivp

import agps

VARIABLES = [agps.Variable("initial", 50, 30, 100), agps.Variable("rate", 1, 0.01, 2)]
SOLVER_SECONDS = 0.5
LICENCES = 4  # of the solver, which all the fits share


class Measurements(BaseModel):
    times: list[float]  # minutes, up to an hour
    temperatures: list[float]
    sigma: float = 0.2


class Progress(BaseModel):
    id: int
    status: str = "running"
    message: str = ""
    sum_of_squares: float | None = None
    variables: dict[str, float] = {}
    standard_errors: dict[str, float] = {}  # an unknown one is null in JSON


async def cooling(x, eps):
    """A body that cools in a room at 20 degrees. The sleep stands for a slow solver."""
    await anyio.sleep(SOLVER_SECONDS)
    curve = await anyio.to_thread.run_sync(
        lambda: solve_ivp(lambda t, y: -x[1] * (y - 20), (0, 60), [x[0]], rtol=eps, max_step=0.1)
    )
    return {"time": curve.t, "temperature": curve.y[0]}


class Fit:
    def __init__(self, number):
        self.progress = Progress(id=number)
        self.ended = anyio.Event()

    async def carry_out(self, objective, licences, task_status):
        options = {"precision": agps.Precision(1e-3, 1e-8), "workers": licences, "progress": False}
        try:
            async with agps.running(cooling, VARIABLES, objective=objective, **options) as self.run:
                task_status.started()
                async for event in self.run:
                    if isinstance(event, agps.events.Iteration):
                        self.note(event.cost, event.x)
                result = await self.run.result()
        except agps.AgpsError as error:  # one bad fit must not end the others
            self.progress.status, self.progress.message = "failed", str(error)
        else:
            self.note(result.fun, result.x)
            self.progress.status, self.progress.message = result.status, result.message
            self.progress.standard_errors = result.fit.standard_errors if result.fit else {}
        self.ended.set()

    def note(self, cost, x):
        if not math.isnan(cost):  # it is if no simulation has finished
            self.progress.sum_of_squares = cost
            self.progress.variables = {each.name: value for each, value in zip(VARIABLES, x, strict=True)}


@contextlib.asynccontextmanager
async def lifespan(app):
    """The fits belong to the app, so they outlive the requests that start them, and end with the server."""
    async with anyio.create_task_group() as tasks:
        yield {"tasks": tasks, "licences": anyio.CapacityLimiter(LICENCES)}
        tasks.cancel_scope.cancel()


app = FastAPI(lifespan=lifespan)
fits: dict[int, Fit] = {}


def find(number):
    if number not in fits:
        raise HTTPException(404, f"there is no fit {number}")
    return fits[number]


@app.post("/fits", status_code=202)
async def start(measured: Measurements, request: Request) -> Progress:
    data = {"time": measured.times, "temperature": measured.temperatures}
    try:
        objective = agps.LeastSquares(agps.Curve("temperature", data, along="time", sigma=measured.sigma))
    except agps.ProblemError as error:
        raise HTTPException(422, str(error)) from None
    number = len(fits)
    fit = fits[number] = Fit(number)
    await request.state.tasks.start(fit.carry_out, objective, request.state.licences)
    return fit.progress


@app.get("/fits/{number}")
async def watch(number: int) -> Progress:
    return find(number).progress


@app.delete("/fits/{number}")
async def cancel(number: int) -> Progress:
    """Stop the fit, and answer with its best point so far."""
    fit = find(number)
    fit.run.stop()
    await fit.ended.wait()
    return fit.progress


if __name__ == "__main__":
    uvicorn.run(app, host="127.0.0.1", port=8000)
