"""This module makes steps that are cut short at a face, or that conform to the nearby faces (Definition 5.10)."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from agps.problem.coordinates.space import Space
from agps.problem.exact import Floats, Integers, Vector, cancel, combination, dot
from agps.search import constants as c
from agps.search.pattern.mesh import Mesh


@dataclass(frozen=True)
class Cone:
    """A Cone is the set of all sums of any multiples of its lines and positive multiples of its rays."""

    lines: tuple[Integers, ...]
    rays: tuple[tuple[Integers, int], ...] = ()  # each with the set of faces that it lies on, as bits
    faces: int = 0
    complete: bool = True  # False: rays were dropped, and those left generate only part of the cone

    def cut(self, normal: Integers) -> "Cone":
        """Return the part of the cone where normal · d <= 0."""
        rates = [_rate(normal, line) for line in self.lines]
        return self._cut_line(normal, rates) if any(rates) else self._cut_rays(normal)

    def _cut_line(self, normal: Integers, rates: list[int]) -> "Cone":
        """Cut a cone that has a line across the face: the steepest becomes a ray, and all else slides along it."""
        index = max(range(len(rates)), key=lambda i: Fraction(abs(rates[i]), max(map(abs, self.lines[i]))))
        pivot, pivot_rate, face = self.lines[index], rates[index], 1 << self.faces
        lines = [cancel(line, rates[i], pivot, pivot_rate) for i, line in enumerate(self.lines) if i != index]
        rays = [(cancel(ray, _rate(normal, ray), pivot, pivot_rate), on | face) for ray, on in self.rays]
        rays.append((pivot if pivot_rate < 0 else tuple(-value for value in pivot), face - 1))
        return Cone(tuple(lines), tuple(rays), self.faces + 1, self.complete)

    def _cut_rays(self, normal: Integers) -> "Cone":
        """Cut a cone whose lines lie in the face: rays beyond it go, and each edge that crosses it gives a new ray."""
        rates = [_rate(normal, ray) for ray, _ in self.rays]
        if all(rate <= 0 for rate in rates):
            return self
        face = 1 << self.faces
        rays = [(ray, on if rate else on | face) for (ray, on), rate in zip(self.rays, rates, strict=True) if rate <= 0]
        for inside, outside, shared in self._crossing_edges(rates):
            if len(rays) == c.MAX_RAYS:
                return Cone(self.lines, tuple(rays), self.faces + 1, complete=False)
            ray = cancel(self.rays[inside][0], rates[inside], self.rays[outside][0], rates[outside])
            rays.append((ray, shared | face))
        return Cone(self.lines, tuple(rays), self.faces + 1, self.complete)

    def _crossing_edges(self, rates: list[int]) -> Iterator[tuple[int, int, int]]:
        """Yield the edges that cross the face. Two rays share an edge if no third lies on all their common faces."""
        on_faces = [on for _, on in self.rays]
        rays_on = [sum(1 << i for i, on in enumerate(on_faces) if on >> face & 1) for face in range(self.faces)]
        least = len(self.rays[0][0]) - len(self.lines) - 2
        beyond = [i for i, rate in enumerate(rates) if rate > 0]
        for inside in (i for i, rate in enumerate(rates) if rate < 0):
            for outside in beyond:
                shared = on_faces[inside] & on_faces[outside]
                if shared.bit_count() >= least:
                    sharing, rest = (1 << len(rates)) - 1, shared
                    while rest:
                        sharing &= rays_on[rest.bit_length() - 1]
                        rest ^= 1 << rest.bit_length() - 1
                    if sharing.bit_count() == 2:
                        yield inside, outside, shared


def _rate(normal: Integers, direction: Integers) -> int:
    """Return normal · direction, or zero at an angle that only the rounding of the user's rows can have made."""
    rate = dot(normal, direction)
    full = max(map(abs, normal)).bit_length() + max(map(abs, direction)).bit_length()
    return rate if rate.bit_length() > full - c.GRAZING_BITS else 0


class Poll(NamedTuple):
    """A Poll holds its points lazily, since a point on many faces is dear to solve for, and most polls end early."""

    points: Iterable[Vector]
    is_complete: Callable[[], bool] = lambda: True  # whether they generate the whole cone, as Theorem 5.12 needs


class Geometry:
    def __init__(self, space: Space, pinned: bool = False) -> None:
        self.pinned = pinned
        """Whether the discrete variables are to stay as they are."""
        self._region, self._dimension, self._lattice = space.region, space.dimension, space.lattice
        self._cone = lru_cache(256)(self._build_cone)
        self._generators = lru_cache(16)(self._build_generators)

    def move(self, point: Vector, step: Vector, mesh: Mesh) -> Vector:
        """Return point + step, or a point on the faces in its way, or the point itself if it cannot move."""
        region, target = self._region, point + step
        broken = region.broken_rows(target)
        if not broken or region.is_box:
            target = region.clip(target, broken)
            return target if target in self._lattice else self._lattice.place(target.floats(), mesh.cells) or point
        z, way = point.floats(), step.floats()
        rates = region.normals[broken] @ way
        head_on = rates > c.GRAZING * np.linalg.norm(way)
        share = float(np.min(region.slack(z)[broken][head_on] / rates[head_on], initial=1.0))
        return point if share < c.TOUCHING else self._lattice.place(z + share * way, mesh.cells) or point

    def steps_to_explore(self, point: Vector, mesh: Mesh) -> Sequence[Vector]:
        """Return the mesh's steps, or those along the slanted faces that the point is on, and the discrete steps."""
        if not self._lattice.grid_spacing:
            return self._continuous_steps(point, mesh)
        jumps = [neighbour - point for neighbour in self.neighbours(point, mesh)] if self._is_coarse(mesh) else []
        return [*self._flattened(self._continuous_steps(point, mesh)), *jumps]

    def neighbours(self, point: Vector, mesh: Mesh, last: bool = False) -> list[Vector]:
        """Return the points a mesh size up and down each discrete axis, but at least one notch away.

        In the `last` poll, a mesh size of only a few notches counts as one notch.
        """
        found = []
        for axis, notch in () if self.pinned else self._lattice.grid_spacing.items():
            notches = round(mesh.size / notch)
            notches = 1 if notches <= (c.FEW_NOTCHES if last else 1) else notches
            found += self._lattice.neighbours(point, axis, notches, mesh.cells)
        return list(dict.fromkeys(found))

    def poll(self, point: Vector, directions: Sequence[Vector], mesh: Mesh, last: bool = False) -> Poll:
        """Return the local search set (13c), with the discrete neighbours on a coarse mesh and on the last one."""
        poll = self._continuous_poll(point, directions, mesh)
        if self._lattice.grid_spacing:
            return poll._replace(points=chain(poll.points, self.neighbours_to_poll(point, mesh, last)))
        return poll

    def neighbours_to_poll(self, point: Vector, mesh: Mesh, last: bool) -> list[Vector]:
        return (
            self.neighbours(point, mesh, last) if self._lattice.grid_spacing and (last or self._is_coarse(mesh)) else []
        )

    def _is_coarse(self, mesh: Mesh) -> bool:
        return not self._lattice.continuous or 2 * mesh.size >= min(self._lattice.grid_spacing.values())

    def _flattened(self, directions: Sequence[Vector]) -> Sequence[Vector]:
        """Return the directions without their discrete parts. A positive spanning set stays one for the other axes."""
        notches = self._lattice.grid_spacing
        if not notches:
            return directions
        flat = (Vector.of(0 if axis in notches else part for axis, part in enumerate(each)) for each in directions)
        return [direction for direction in dict.fromkeys(flat) if any(direction.numerators)]

    def _continuous_steps(self, point: Vector, mesh: Mesh) -> Sequence[Vector]:
        if not self._region.is_box:
            metric = metric_of(mesh.directions)
            touching = _rows_within(self._distances(point, metric, mesh), c.TOUCHING)
            if any(self._region.axis_of_row[index] is None for index in touching):
                return [direction * mesh.size for direction in self._generators(touching, metric.tobytes(), False)]
        return mesh.steps

    def _continuous_poll(self, point: Vector, directions: Sequence[Vector], mesh: Mesh) -> Poll:
        """Return the poll along these directions, or along conforming ones if a face is in the way."""
        points = [point + direction * mesh.size for direction in self._flattened(directions)]
        if all(target in self._region for target in points):
            return Poll(points)

        metric = metric_of(directions)
        distances = self._distances(point, metric, mesh)
        minimal = len(points) == len(self._lattice.continuous) + 1

        def steps(rows: tuple[int, ...], reach: Fraction) -> list[Vector]:
            return [direction * (reach * mesh.size) for direction in self._generators(rows, metric.tobytes(), minimal)]

        touching = _rows_within(distances, c.TOUCHING)
        # Steps cut short reach faces, but only full ones show that no descent is left.
        cut_short = any(point + step not in self._region for step in steps(touching, Fraction(1)))
        nearby, reach = self._nearby(distances) if cut_short else (touching, Fraction(1))

        def targets() -> Iterator[Vector]:
            seen = {point}
            for rows, share in dict.fromkeys([(touching, Fraction(1)), (nearby, reach)]):
                for step in steps(rows, share):
                    if (target := self.move(point, step, mesh)) not in seen:
                        seen.add(target)
                        yield target

        return Poll(targets(), lambda: self._cone(nearby).complete)

    def _distances(self, point: Vector, metric: Floats, mesh: Mesh) -> Floats:
        """Return the distance to each face, in lengths of a poll step that heads straight for it."""
        lengths = np.linalg.norm(self._region.normals @ metric, axis=1) * float(mesh.size)
        with np.errstate(over="ignore"):
            return np.asarray(self._region.slack(point.floats()) / lengths)

    def _nearby(self, distances: Floats) -> tuple[tuple[int, ...], Fraction]:
        """Return the faces within a step's reach, and that reach, halved while they outnumber the dimensions."""
        reach = Fraction(1)
        while (
            reach > c.SHORTEST_POLL and not self._region.is_box and np.sum(distances < float(reach)) > self._dimension
        ):
            reach /= 2
        return _rows_within(distances, float(reach) * (1 - c.TOUCHING)), reach

    def _build_cone(self, rows: tuple[int, ...]) -> Cone:
        cone = Cone(tuple(Vector.unit(axis, self._dimension).numerators for axis in self._lattice.continuous))
        for index in rows:
            cone = cone.cut(self._region.rows[index].normal)
        return cone

    def _build_generators(self, rows: tuple[int, ...], metric_bytes: bytes, minimal: bool) -> list[Vector]:
        """Return generators of the rows' cone, of unit length in the metric and as near orthogonal as it allows.

        Floats choose the weights, but each result is an exact combination, and so stays on its faces.
        """
        cone, n = self._cone(rows), self._dimension
        whiten = np.asarray(np.linalg.inv(np.frombuffer(metric_bytes).reshape(n, n)), float)
        lines = [_near_unit(line) for line in cone.lines]
        orthonormal, triangle = np.linalg.qr(whiten @ np.reshape([line.floats() for line in lines], (-1, n)).T)
        weights = np.linalg.inv(triangle)
        axes = [_combine(column * np.sign(column[i]), lines) for i, column in enumerate(weights.T)]
        if minimal and axes:
            directions = [*axes, _combine(np.full(len(axes), -(len(axes) ** -0.5)), axes)]
        else:
            directions = [direction for axis in axes for direction in (axis, -axis)]
        rays = []
        for ray in (_near_unit(ray) for ray, _ in cone.rays):
            white = whiten @ ray.floats()
            along = orthonormal.T @ white
            length = np.linalg.norm(white - orthonormal @ along)
            rays.append(_combine(np.append(-weights @ along, 1.0) / length, [*lines, ray]))
        return directions + rays + _inward(rays, whiten)


def _inward(rays: list[Vector], whiten: Floats) -> list[Vector]:
    """Return a direction between the rays if faces meet almost flat, since the rays then all run along them."""
    white = np.reshape([ray.floats() for ray in rays], (-1, len(whiten))) @ whiten.T
    if (white @ white.T).min(initial=0.0) > -0.9:
        return []
    total = combination([1] * len(rays), rays)
    length = np.linalg.norm(whiten @ total.floats())
    return [_combine(np.array([1 / length]), [total])] if length else []


def _rows_within(distances: Floats, reach: float) -> tuple[int, ...]:
    return tuple((distances < reach).nonzero()[0].tolist())


def metric_of(directions: Sequence[Vector]) -> Floats:
    """Return the axes of an ellipsoid shaped like these directions, and just holding them."""
    rows = np.array([direction.floats() for direction in directions])
    axes = np.linalg.qr(rows).R.T
    return np.ascontiguousarray(axes * np.linalg.norm(np.linalg.solve(axes, rows.T), axis=0).max())


def _near_unit(direction: Integers) -> Vector:
    """Scale a direction to about unit length by a power of two, so that later denominators do not multiply up."""
    return Vector.reduced(direction, 1 << max(map(abs, direction)).bit_length() - 1)


def _combine(weights: Floats, vectors: Sequence[Vector]) -> Vector:
    scale = Fraction(2) ** -math.frexp(np.abs(weights).max())[1] * c.MESH_CELLS**2 / 256
    return combination([round(weight * float(scale)) / scale for weight in weights.tolist()], vectors)
