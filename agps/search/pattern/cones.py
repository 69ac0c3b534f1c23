"""Exact generators of a polyhedral cone, by the double description method (Motzkin and others, 1953)."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

from agps.problem.exact import Integers, cancel, dot
from agps.search import constants as c


@dataclass(frozen=True)
class Cone:
    """All sums of any multiples of the lines and positive multiples of the rays."""

    lines: tuple[Integers, ...]
    rays: tuple[tuple[Integers, int], ...] = ()  # each with the set of faces that it lies on, as bits
    faces: int = 0
    complete: bool = True  # False: rays were dropped, and those left generate only part of the cone

    def cut(self, normal: Integers) -> "Cone":
        """The part where normal · d <= 0."""
        rates = [_rate(normal, line) for line in self.lines]
        return self._cut_line(normal, rates) if any(rates) else self._cut_rays(normal)

    def _cut_line(self, normal: Integers, rates: list[int]) -> "Cone":
        """The steepest line becomes a ray, and all else slides along it onto the new face."""
        index = max(range(len(rates)), key=lambda i: Fraction(abs(rates[i]), max(map(abs, self.lines[i]))))
        pivot, pivot_rate, face = self.lines[index], rates[index], 1 << self.faces
        lines = [cancel(line, rates[i], pivot, pivot_rate) for i, line in enumerate(self.lines) if i != index]
        rays = [(cancel(ray, _rate(normal, ray), pivot, pivot_rate), on | face) for ray, on in self.rays]
        rays.append((pivot if pivot_rate < 0 else tuple(-value for value in pivot), face - 1))
        return Cone(tuple(lines), tuple(rays), self.faces + 1, self.complete)

    def _cut_rays(self, normal: Integers) -> "Cone":
        """Rays beyond the face go, and each edge that crosses it gives a new one."""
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
        """Two rays share an edge when no third lies on all the faces that both lie on."""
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
    """normal · direction; but zero at an angle that only the rounding of the user's rows can have made."""
    rate = dot(normal, direction)
    full = max(map(abs, normal)).bit_length() + max(map(abs, direction)).bit_length()
    return rate if rate.bit_length() > full - c.GRAZING_BITS else 0
