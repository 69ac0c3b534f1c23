"""Points for workers that would be idle: the model's steps at several radii, then points that teach it most."""

from collections.abc import Iterator

import numpy as np

from agps.problem.exact import Floats, Vector
from agps.search.model.forecast import Forecast

REACHES = (1.0, 2.5, 0.4)  # of the model's steps, in radii
APART = 0.3  # how far a step must be from other points to be news, as a share of its length
CANDIDATES = 40  # random places, of which the loneliest is taken
SPREAD = 0.7


def scouts(forecast: Forecast, in_flight: list[Vector], random: np.random.Generator) -> Iterator[Vector]:
    frame = forecast.frame
    taken = np.array([*frame.sites[frame.near], *(frame.locate(point) for point in in_flight)])
    focus = frame.origin
    for reach in REACHES:
        u = frame.minimize(forecast.cost, reach)
        length = np.linalg.norm(u)
        if forecast.decrease(u) <= forecast.noise / 2:
            break
        focus = u / 2 if reach == 1 else focus
        if _clearance(u[None], taken)[0] > APART * length:
            taken = np.vstack([taken, u])
            yield frame.place(u)
    for _ in range(10_000):
        directions = random.normal(size=(CANDIDATES, len(focus)))
        places = focus + SPREAD * directions / np.linalg.norm(directions, axis=1, keepdims=True)
        u = frame.project(places[_clearance(places, taken).argmax()])
        if _clearance(u[None], taken)[0] < 0.01:  # the region is full
            return
        taken = np.vstack([taken, u])
        yield frame.place(u)


def _clearance(places: Floats, taken: Floats) -> Floats:
    return np.asarray(np.linalg.norm(places[:, None] - taken, axis=2).min(axis=1, initial=np.inf))
