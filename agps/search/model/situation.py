"""What one fit of the model says to do: whether a step or a probe is worth its price, and whether to stop."""

from agps.search.findings.discretization import final_error
from agps.search.findings.evidence import texture
from agps.search.model.ladder import Rung, price, rungs_ahead
from agps.search.model.progress.outlook import Outlook, Probe
from agps.search.model.progress.resolution import RATE, SAFETY, WARY_RATE, resolution_of
from agps.search.model.progress.track_record import TrackRecord
from agps.search.model.steps.neighbourhood import sites_for

SMOOTH, KINKED = 1.75, 1.65  # growths above which the model's estimate is believed, and under which a kink is reported
BOTTOM = 100.0  # accuracies: the rise up to which a cost must be smooth for the estimate to hold
ALL_BUT_EXACT = 1e-5  # and the model's misfit there, as a share of the curvature
WORTH = 0.3  # the least decrease that is worth a step, in units of the noise
SURPRISE, WARY_SURPRISE = 4.0, 1.5  # gains that exceed the estimates by this factor call for a pattern move


class Situation:
    def __init__(self, outlook: Outlook, record: TrackRecord) -> None:
        self.outlook, self._record, model = outlook, record, outlook.model
        state = self._state = model.state
        self.ahead = rungs_ahead(state)
        self.resolution = resolution = resolution_of(outlook, record.progress, climbing=bool(self.ahead))
        self.left = max(outlook.left * record.excess, record.recoverable)
        """To gain: the model's estimate, corrected by its track record."""
        informed = model.surrogate.freedom > len(outlook.step) and bool(state.space.lattice.continuous)
        self.near_enough = informed and self.left < resolution.accuracy / SAFETY
        self.outside = not self.ahead and bool(state.rank(model.around.centre)[0])
        """Of the limits, at the final precision."""
        self.at_floor = model.around.radius < 1.01 * resolution.floor
        record.met_a_kink |= self.near_enough and not self.ahead and record.growth < KINKED
        record.suspects_a_kink |= self.near_enough and record.growth < KINKED
        self._rounded = self.near_enough and _has_a_round_bottom(outlook, resolution.accuracy)
        self.seems_kinked = (record.met_a_kink or record.growth < KINKED) and not self._rounded

        self._price = price(state, state.level.error)
        self.cheap = self._price <= 0.5
        self.wary = record.hidden >= resolution.accuracy / SAFETY and (self.cheap or not self.ahead)
        """No accuracy is given, or noise may have hidden a gain that matters; and checks are cheap or final."""
        self.surprised = record.excess > (WARY_SURPRISE if self.wary else SURPRISE)
        self._least_rate = resolution.accuracy / (WARY_RATE if self.wary else RATE) if self.near_enough else 0.0

    def meets_the_accuracy(self) -> bool:
        """The estimate of what is left means nothing at a kink, or where the model misses its own samples."""
        state, outlook = self._state, self.outlook
        if not self.near_enough or self.outside or state.level.setting != state.schedule.final:
            return False
        tolerated = self.resolution.accuracy / SAFETY ** (3 if self._record.suspects_a_kink else 2)
        if outlook.misfit > tolerated or self.seems_kinked:
            return False
        if self._record.growth < SMOOTH and not self._rounded:
            return False
        seen = texture(state, outlook.model.around.centre, state.merit.weighting)
        return not (seen and seen.is_kinked(final_error(state)))

    def is_worth_a_step(self) -> bool:
        outlook, resolution, around = self.outlook, self.resolution, self.outlook.model.around
        bar = max(WORTH * outlook.noise, resolution.negligible / 2, 0 if self.wary else self._least_rate)
        resolvable = outlook.length * around.radius > resolution.least_radius / 10
        promising = outlook.decrease > 0 if self.outside else outlook.expected > bar and resolvable
        return promising and not self._state.known(around.place(outlook.step))

    def choose_probe(self, worth_a_step: bool, step_failed: bool) -> Probe | None:
        """A probe must gain more for its price than the step, unless the last step has failed."""
        state, outlook, rival = self._state, self.outlook, worth_a_step and not step_failed
        saturated = self._record.wait > sites_for(len(outlook.step))  # a new sample only displaces an old one
        if saturated or self.left <= self.resolution.negligible or (rival and not outlook.is_doubtful):
            return None
        coarser = sorted(outlook.model.levels[1:], key=lambda level: level.error)
        if state.speculating or self._record.recoverable >= self.left:
            coarser = []
        used, step_rate = [state.level, *coarser[:2]], outlook.expected / self._price
        probe = outlook.best_probe(used, [*self.ahead[:-1][:3], *self.ahead[-1:]])
        stay = worth_a_step and not self.at_floor  # one failed step is no reason to leave a precision
        if probe and isinstance(probe.precision, Rung) and stay and probe.gain < step_rate * probe.price:
            probe = outlook.best_probe(used, [])
        if probe is None or probe.gain < max(self._least_rate, step_rate if rival else 0) * probe.price:
            return None
        poll_is_due = self.at_floor and not (self.ahead or rival or self.resolution.accuracy)
        return None if poll_is_due and probe.precision is state.level else probe


def _has_a_round_bottom(outlook: Outlook, accuracy: float) -> bool:
    """A smooth cost that levels off, as a logarithm does, looks from afar like the cone of a kink."""
    return outlook.misfit <= ALL_BUT_EXACT * outlook.curvature and (outlook.growth(BOTTOM * accuracy) or 0) > SMOOTH
