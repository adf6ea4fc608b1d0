"""Rival chains of one sensor's proposals, followed until a sequential likelihood-ratio test has settled on one."""

import math
from dataclasses import dataclass, replace
from typing import Any

from relnav_filter.sensors.base import Proposal, Sensor
from relnav_filter.tracking.initiation.kinematics import SteadyMotion

_SETTLED_LOG_ODDS = math.log(1000)
"""The log odds that the leader needs against every rival. A chain that is four times as far behind is dropped."""
_MISSED_LOG_ODDS = math.log(2)
"""A search finds the true pose at least every other time."""
_MOST_CHAINS = 5
"""Each costs a registration in every reading."""
_KEPT_POSES = 4
"""Over more, a tumble is no steady turn."""
_MOST_MISSES = 2
_LONGEST_GAP_S = 25.0
"""A chain ends after more readings in a row that give no pose, or a gap in which a fast tumble makes half a turn."""


@dataclass(frozen=True, eq=False)
class Chain:
    poses: tuple[Proposal, ...] = ()
    deficit: float = 0.0
    """Its log odds against the leader, over all the readings so far."""
    run: int = 0
    """Readings in a row that it has explained."""
    searches: int = 0
    """Those of them that were searched for rivals."""


class Chains:
    def __init__(self, sensor: Sensor, model: SteadyMotion) -> None:
        self._sensor = sensor
        self._model = model
        self.chains: list[Chain] = []
        """The leader first."""
        self._searched_t = self._followed_t = -math.inf
        self._searches = self._misses = 0

    def offer(self, t: float, reading: Any) -> Chain | None:
        """Give the leader, if this reading has continued it and no rival is left."""
        sensor = self._sensor
        sensor.collect(t, reading)
        searching = t - self._searched_t >= sensor.search_period_s
        if not (searching or (self.chains and t - self._followed_t >= sensor.follow_period_s)):
            return None
        if self.chains and t - self.chains[0].poses[-1].t > max(_LONGEST_GAP_S, 2.5 * sensor.activity.period_s):
            self.chains = []
        self._followed_t = t
        if searching:
            self._searched_t = t
            self._searches += 1
        expected = [self._model.predicted(chain.poses, t + sensor.times_s(reading)[0]) for chain in self.chains]
        found = sensor.propose(t, reading, expected, self._searches if searching else None)
        if not (found and found[0].is_plausible):
            self._misses += 1
            self.chains = self.chains if self._misses <= _MOST_MISSES else []
            return None
        self._misses = 0
        self.chains = self._pruned([self._continued(proposal, searched=searching) for proposal in found])
        if self.chains[0].run:
            self.chains[0] = self._refined(self.chains[0], t, reading)
        leader, *rivals = self.chains
        return leader if leader.run and all(rival.deficit > _SETTLED_LOG_ODDS for rival in rivals) else None

    def _after(self, poses: tuple[Proposal, ...], proposal: Proposal) -> Proposal:
        """Of a symmetric target's equal poses, give the one that continues those."""
        symmetry = self._sensor.symmetry
        return (
            replace(proposal, pose=symmetry.nearest(proposal.pose, poses[-1].pose)) if symmetry and poses else proposal
        )

    def _continued(self, proposal: Proposal, *, searched: bool) -> Chain:
        """A new rival starts behind the leader by the searches that missed it, as in multiple-hypothesis tracking."""
        missed = self.chains[0].searches if self.chains else 0
        old = Chain(deficit=missed * _MISSED_LOG_ODDS) if proposal.follows is None else self.chains[proposal.follows]
        poses = (*old.poses, self._after(old.poses, proposal))[-_KEPT_POSES:]
        deficit = old.deficit + proposal.log_odds
        if not self._model.is_steady(poses):
            old, poses = Chain(), poses[-1:]
        return (
            Chain(poses, deficit, old.run + 1, old.searches + searched)
            if proposal.is_plausible
            else Chain(poses, deficit)
        )

    def _pruned(self, chains: list[Chain]) -> list[Chain]:
        """Of two chains that have met, the longer run stays, with the better odds."""
        chains.sort(key=lambda chain: chain.deficit)
        kept: list[Chain] = []
        for chain in chains:
            deficit, pose = chain.deficit - chains[0].deficit, chain.poses[-1].pose
            if len(kept) == _MOST_CHAINS or deficit > 4 * _SETTLED_LOG_ODDS:
                break
            twin = next((k for k, other in enumerate(kept) if self._sensor.is_same(pose, other.poses[-1].pose)), None)
            if twin is None:
                kept.append(replace(chain, deficit=deficit))
            elif chain.run > kept[twin].run:
                kept[twin] = replace(chain, deficit=kept[twin].deficit)
        return kept

    def _refined(self, leader: Chain, t: float, reading: Any) -> Chain:
        refined = self._sensor.refine(t, reading, leader.poses[-1], self._model.origin_twist(leader.poses))
        if refined is None:
            return Chain(leader.poses, leader.deficit)
        return replace(leader, poses=(*leader.poses[:-1], self._after(leader.poses, refined)))
