"""A Mesh is one of the nested meshes of Definition 4.4.

D̂ is taken to hold the short columns ±eᵢ / MESH_CELLS too, so a global search can go almost anywhere on the mesh.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

from agps.problem.exact import Floats, Vector, combination
from agps.search import constants as c


@dataclass(frozen=True)
class Mesh:
    directions: Sequence[Vector]  # the columns of D̂
    divider: int  # r
    first_exponent: int  # s₀
    refinements: int = 0  # s_k − s₀

    @cached_property
    def size(self) -> Fraction:
        """Return the mesh size Δ_k of equation (7)."""
        return Fraction(1, self.divider ** (self.first_exponent + self.refinements))

    @property
    def ratio(self) -> float:
        """Return Δ_k / Δ₀, the mesh size over the first one."""
        return float(Fraction(1, self.divider**self.refinements))

    @cached_property
    def steps(self) -> list[Vector]:
        """Return the columns of Δ_k D̂."""
        return [direction * self.size for direction in self.directions]

    def offset(self, counts: Sequence[int]) -> Vector:
        """Return the offset Δ_k D̂ m of equation (9), where m is the counts."""
        return combination([int(count) for count in counts], self.steps)

    @property
    def cells(self) -> int:
        """Return the number of cells of the fine lattice in a first step."""
        return c.MESH_CELLS * self.size.denominator

    def round(self, z: Floats) -> Vector:
        """Return the nearest vector of the fine lattice."""
        return Vector.rounded(z, self.cells)

    def refined(self, increment: int) -> "Mesh":
        return replace(self, refinements=self.refinements + increment)
