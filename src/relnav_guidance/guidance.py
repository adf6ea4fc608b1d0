"""The guidance's step, and the stages that it goes through.

search -> transfer -> inspect -> close -> hold -> done
             ^         |  ^        |       |
             |         v  |        v       v
             +------ drift <------ retreat -> stopped
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from relnav_geometry.target import Target
from relnav_guidance import approach, pointing, retreat
from relnav_guidance.inspection import Inspection
from relnav_guidance.mpc import Mpc
from relnav_guidance.own_state import OwnState
from relnav_guidance.settings import Mission
from relnav_guidance.situation import Navigated, Situation
from relnav_guidance.transfer import ROLL_RAD_S, Transfer, leaving
from relnav_guidance.zones import Zones
from relnav_io.arrays import Array
from relnav_perception.keep_out import keep_out

Stage = Literal["search", "transfer", "inspect", "close", "hold", "retreat", "drift", "done", "stopped"]
_PATIENCE_S = 5
"""Inside the sweep it flies this long on a doubt. Navigation needs about 3 s to find which sensor is at fault."""
_DISTRUST_S = 60
"""It reckons for this long rather than take an estimate that has a warning. A retreat is over by then."""
_BLIND_S = 20.0
"""Outside the sweep it leaves after this long without a measurement, or after twice `_DISTRUST_S` of warnings."""
_CONTRADICTION_SIGMAS, _CONTRADICTED_S = 10.0, 3000
"""Bearings that jump so far from its reckoning are of something else, and to turn after them would lose the target for
good. It waits for this long, which outlasts an eclipse, before it takes them."""
_REPLAN_S = 5
_LIT_S = np.linspace(0, 400, 9)
"""It closes in only if a camera would have light for about an approach and a hold."""
_SETTLED = 0.5
"""The hold counts while the estimate is within this share of the tolerances. The rest is for navigation's error."""
_HOLDS = 3
"""It gives up a hold that has not settled in this many times its length."""


@dataclass(frozen=True, eq=False)
class Command:
    """A wrench in the body's axes, to be held for one second."""

    force_n: Array
    torque_n_m: Array
    stage: Stage
    reason: str
    """Why it retreats, drifts or waits."""

    @property
    def is_last(self) -> bool:
        return self.stage in ("done", "stopped")


class Guidance:
    """Give `own.sense` each of the chaser's own readings, and call `step` once a second."""

    def __init__(self, mission: Mission, target: Target) -> None:
        assert mission.orbit and mission.goal
        self.own = OwnState(mission.orbit, mission.j2)
        self._target = target
        self._shape = keep_out(target)
        self._goal = mission.goal
        self._settings = mission.guidance
        self._chaser = mission.chaser
        self._boresight = mission.boresight
        self._needs_light = bool(mission.all_cameras)
        self._hold_m = np.array(mission.goal.position_m)
        self._faced_m = np.array(mission.goal.faced_m(target))
        self._most_m_s2 = mission.chaser.max_force_n / mission.chaser.mass_kg
        self._room_m = mission.chaser.radius_m + mission.guidance.least_clearance_m
        self._mpc = Mpc(self.own.mean_motion, self._most_m_s2)

        self._stage: Stage = "search"
        self._reason = ""
        self._now: Situation | None = None
        self._acceleration_m_s2 = np.zeros(3)
        """The last one that was commanded, in `lvlh`."""
        self._to_gain_m_s = np.zeros(3)
        """What is left of the present burn."""
        self._warned_s = self._doubted_s = self._sound_s = self._held_s = self._retreats = 0
        self._inspected_s = self._reckoned_s = 0
        self._transfer: Transfer | None = None
        self._inspection: Inspection | None = None
        self._approach: approach.Approach | None = None
        self._retreat: retreat.Retreat | None = None

    def step(self, estimate: Navigated) -> Command:
        now = self._now = self._believed(estimate)
        if now is None:
            sights = np.tile(self._boresight, (3, 1))
            torque_n_m = pointing.torque_n_m(sights, self._boresight, self.own, self._chaser)
            return Command(np.zeros(3), torque_n_m, self._stage, "navigation has no translation yet")
        zones = Zones(now.sweep_m + self._chaser.radius_m)
        doubt = self._doubt(estimate)
        self._doubted_s = self._doubted_s + 1 if doubt else 0
        R_lvlh_body = self.own.R_lvlh_body(after_s=0.5)

        wanted_m_s2 = None
        if self._stage in ("close", "hold"):
            wanted_m_s2 = self._close(now, estimate, doubt, zones, R_lvlh_body)
        elif not self._to_gain_m_s.any():
            self._plan(now, estimate, doubt, zones)
        if wanted_m_s2 is None:
            wanted_m_s2 = self._to_gain_m_s / max(np.linalg.norm(self._to_gain_m_s) / self._most_m_s2, 1.0)
            self._to_gain_m_s = self._to_gain_m_s - wanted_m_s2
        force_n = pointing.within(self._chaser.mass_kg * wanted_m_s2 @ R_lvlh_body, self._chaser.max_force_n)
        self._acceleration_m_s2 = R_lvlh_body @ force_n / self._chaser.mass_kg
        roll_rad_s = ROLL_RAD_S if estimate.phase == "bearing" and not self._chaser.least_impulse_n_s else 0.0
        torque_n_m = pointing.torque_n_m(self._sights(now), self._boresight, self.own, self._chaser, roll_rad_s)
        return Command(force_n, torque_n_m, self._stage, self._reason)

    def _believed(self, estimate: Navigated) -> Situation | None:
        """Give the estimate, or else the dead reckoning from the last one that was taken."""
        self._warned_s = self._warned_s + 1 if _unexplained(estimate) else 0
        is_distrusted = self._now is not None and 0 < self._warned_s <= _DISTRUST_S
        given = None if is_distrusted else Situation.of(estimate, self._target, self._shape, self.own.orbit_radius_m)
        if given and self._now and estimate.phase == "bearing" and self._reckoned_s < _CONTRADICTED_S:
            given = given if given.sigmas_from(self._reckoned(self._now)) < _CONTRADICTION_SIGMAS else None
        self._reckoned_s = 0 if given else self._reckoned_s + 1
        return given or (self._now and self._reckoned(self._now))

    def _reckoned(self, last: Situation) -> Situation:
        return last.after(self._acceleration_m_s2, self._settings.thrust_sigma)

    def _doubt(self, estimate: Navigated) -> str:
        """Say why the estimate is not one to fly inside the sweep on."""
        if estimate.state is None:
            return "there is no pose"
        if estimate.outage_s > 1:
            return "nothing is being measured"
        return _unexplained(estimate) if self.own.is_measured else "the chaser's own attitude is not measured"

    def _enter(self, stage: Stage, reason: str = "") -> None:
        self._stage, self._reason = stage, reason
        self._transfer = self._inspection = None
        self._inspected_s = self._sound_s = self._held_s = 0

    def _plan(self, now: Situation, estimate: Navigated, doubt: str, zones: Zones) -> None:
        """Take the stages outside the sweep one step on. It is not called during a burn."""
        is_seen = estimate.translation is not None and estimate.outage_s <= _BLIND_S
        is_sound = is_seen and self.own.is_measured and not self._warned_s
        is_near = now.range_m + now.range_sigma_m < zones.passive_m
        self._sound_s = self._sound_s + 1 if is_sound else 0
        if self._stage == "search" or (self._stage == "drift" and self._sound_s > _BLIND_S):
            self._enter("transfer")
        if self._stage == "transfer" and is_near and is_seen:
            self._enter("inspect")

        burn_m_s = None
        if estimate.translation is None:  # a new track may need its range shown again
            self._transfer = None
        if self._stage == "transfer" and not self._reckoned_s and self.own.is_measured:
            self._transfer = self._transfer or Transfer(now, self._settings.thrust_sigma)
            burn_m_s = self._transfer.burn(now, self.own, zones)
        elif self._stage == "inspect" and (not is_seen or self._warned_s > 2 * _DISTRUST_S):
            burn_m_s = self._leave(now, zones, doubt)
        elif self._stage == "inspect":
            burn_m_s = self._inspect(now, estimate, doubt, zones)
        elif self._stage == "retreat" and now.range_m > zones.inspection_m and now.chaser[:3] @ now.chaser[3:] > 0:
            if is_sound and self._retreats < self._settings.attempts:
                self._enter("inspect")
            else:
                burn_m_s = self._leave(now, zones, self._reason)
        elif self._stage == "drift" and self._retreats >= self._settings.attempts:
            self._enter("stopped", self._reason)
        if burn_m_s is not None:
            self._to_gain_m_s = burn_m_s

    def _leave(self, now: Situation, zones: Zones, reason: str) -> Array:
        self._enter("drift", reason)
        return leaving(now, zones, self._settings.thrust_sigma)

    def _inspect(self, now: Situation, estimate: Navigated, doubt: str, zones: Zones) -> Array | None:
        self._inspected_s += not doubt
        if self._inspected_s >= self._settings.inspect_s and not round(now.t) % _REPLAN_S:
            self._reason = doubt or self._try_closing(now, zones)
            if self._stage == "close":
                return None
        self._inspection = self._inspection or Inspection(self._faced_m, chooses=self._settings.choose_viewpoints)
        return self._inspection.burn(now, estimate.covariance, self.own, zones)

    def _try_closing(self, now: Situation, zones: Zones) -> str:
        """Begin the approach, or say what it waits for. The protection level shrinks with the range."""
        if self._needs_light and self.own.light(_LIT_S)[1].min() < 1:
            return "it waits for sunlight"
        level_m = now.figures["protection_m"] + now.figures["protection_rad"] * now.range_m
        room_m = self._room_m + level_m * float(np.linalg.norm(self._hold_m)) / now.range_m
        self._approach = approach.planned(now, now.path_of(self._hold_m), room_m, self._most_m_s2)
        if self._approach is None:
            return "no path to the hold point has room"
        self._retreat = retreat.prepared(now, zones, self._most_m_s2, self._settings.thrust_sigma)
        self._enter("close")
        return ""

    def _close(self, now: Situation, estimate: Navigated, doubt: str, zones: Zones, R_lvlh_body: Array) -> Array | None:
        """Give the acceleration inside the sweep, or begin the retreat that was ready a second ago."""
        assert self._approach
        if estimate.state is None or self._doubted_s > _PATIENCE_S:
            return self._abort(doubt)
        if estimate.figures["clearance_m"] < self._settings.least_clearance_m:
            return self._abort(f"the clearance is {estimate.figures['clearance_m']:.2f} m")
        way_out = retreat.prepared(now, zones, self._most_m_s2, self._settings.thrust_sigma)
        if way_out.distance_m < self._room_m:
            return self._abort("the way out is closing")
        self._retreat = way_out
        hold = now.path_of(self._hold_m)
        acceleration_m_s2 = self._mpc.acceleration(now, self._approach.states(now.t, hold), R_lvlh_body, self._room_m)
        if acceleration_m_s2 is None:
            return self._abort("the solver found no thrust that keeps clear")
        if now.t - self._approach.arrival_t > _HOLDS * self._goal.hold_s:
            return self._abort("the hold does not settle")
        if now.t >= self._approach.arrival_t:
            self._count_hold(now, hold[0])
        self._retreat = way_out._replace(burn_m_s=way_out.burn_m_s - acceleration_m_s2)
        return acceleration_m_s2

    def _abort(self, reason: str) -> Array | None:
        assert self._retreat
        self._retreats += 1
        self._to_gain_m_s = self._retreat.burn_m_s
        self._enter("retreat", reason)
        return None

    def _count_hold(self, now: Situation, hold: Array) -> None:
        looking = self.own.R_lvlh_body() @ self._boresight
        off_rad = pointing.turn_between(looking, now.path_of(self._faced_m)[0, :3] - now.chaser[:3])
        shares = (
            math.dist(now.chaser[:3], hold[:3]) / self._goal.within_m,
            math.degrees(np.linalg.norm(off_rad)) / self._goal.within_deg,
        )
        self._held_s = self._held_s + 1 if max(shares) < _SETTLED else 0
        self._stage = "done" if self._held_s > self._goal.hold_s else "hold"

    def _sights(self, now: Situation) -> Array:
        """It looks at the target's middle from outside the sweep, and more at the goal's frame the nearer it comes."""
        after_s = np.arange(3.0)[:, None]
        chaser_m = now.chaser[:3] + after_s * now.chaser[3:] + after_s**2 / 2 * self._acceleration_m_s2
        if now.target is None or self._stage == "transfer":
            return np.asarray(-chaser_m)
        to_go_m = np.linalg.norm(chaser_m - now.path_of(self._hold_m)[:3, :3], axis=1, keepdims=True)
        nearness = (1 + np.cos(np.pi * np.minimum(to_go_m / now.sweep_m, 1))) / 2
        return np.asarray(nearness * now.path_of(self._faced_m)[:3, :3] - chaser_m)


def _unexplained(estimate: Navigated) -> str:
    """Give the warning, unless navigation has shut a sensor out, or its protection levels hold whichever is at fault.

    Those levels are taken from the clearance, so such a fault ends an approach only if it leaves no margin.
    """
    return "" if estimate.excluded or estimate.figures.get("fault_tolerant") else estimate.warning
