"""Samples that are taken only to learn. Steps stay on the front, and so say little about what lies beside it."""

from collections.abc import Sequence

import numpy as np

from agps.problem.exact import Floats
from agps.search import constants as c
from agps.search.front.archive import Sample
from agps.search.front.patch import Patch, distance
from agps.search.front.volume import Frame, NondominatedBoxes


def beside(patch: Patch, random: np.random.Generator) -> Floats:
    """The place nearby that says most about the slopes at the centre."""
    centre = patch.centre
    away = random.normal(size=(c.FRONT_CANDIDATES, len(centre.z)))
    away *= np.clip(centre.radius, c.FRONT_SHORTEST, 1) / np.linalg.norm(away, axis=1, keepdims=True)
    places = patch.archive.within(centre.z, centre.z + away)
    sites = patch.sites(places)
    unsampled = patch.surrogate.unsampled_directions
    if len(unsampled) and (seen := np.linalg.norm(sites @ unsampled.T, axis=1)).max() > 1e-6:
        return np.asarray(places[seen.argmax()])
    joint = patch.surrogate.posterior(np.zeros(sites.shape[1]), sites)
    covariances, variances = joint.with_slope, joint.variances
    worth = np.sum(covariances**2, axis=0) / (variances + patch.surrogate.nugget + 1e-300)
    return np.asarray(places[worth.argmax()])


def leap(patch: Patch, boxes: NondominatedBoxes, frame: Frame, random: np.random.Generator) -> Floats:
    """A long move of one variable, which may find another part of the front: the most hopeful one, or else any."""
    archive, centre, m = patch.archive, patch.centre, patch.archive.objectives
    axes = random.integers(len(centre.z), size=c.FRONT_CANDIDATES)
    ends = (
        np.maximum(archive.lower, centre.z - c.FRONT_LEAP)[axes],
        np.minimum(archive.upper, centre.z + c.FRONT_LEAP)[axes],
    )
    places = np.tile(centre.z, (c.FRONT_CANDIDATES, 1))
    places[np.arange(c.FRONT_CANDIDATES), axes] = random.uniform(*ends)
    places = np.vstack(
        [archive.within(centre.z, places), *(each.floats() for each in archive.neighbours(centre.point))]
    )
    hoped = patch.terms(places) - c.FRONT_OPTIMISM * patch.doubts(places)
    possible = np.all(hoped[:, m:] <= 0, axis=1) & (patch.outside(places) < np.inf)
    return np.asarray(places[np.argmax(boxes.gains(frame(hoped[:, :m])) * possible)])


def onward(patch: Patch, front: Sequence[Sample], planned: Sequence[Floats], random: np.random.Generator) -> Floats:
    """The least known place on a line through two points of the front, whose other parts often lie on such a line."""
    archive, centre = patch.archive, patch.centre
    others = [each for each in front if each is not centre]
    way = others[random.integers(len(others))].z - centre.z
    way[list(archive.space.lattice.unordered)] = 0
    steps = np.outer(random.uniform(-c.FRONT_LEAP, c.FRONT_LEAP, c.FRONT_CANDIDATES), way / (np.linalg.norm(way) or 1))
    places = archive.within(centre.z, centre.z + steps)
    known = np.array([*(each.z for each in archive.samples.values()), *planned])
    return np.asarray(places[distance(places, known).argmax()])
