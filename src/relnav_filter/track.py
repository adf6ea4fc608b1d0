"""One hypothesis of the target's motion, and the update: predict, associate, gate, update, adapt."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relnav_filter.adaptation.jitter import Jitter
from relnav_filter.adaptation.shape_error import ShapeError
from relnav_filter.core.blocks import Step
from relnav_filter.core.predictor import State
from relnav_filter.core.ukf import Innovation, Measurement
from relnav_filter.design import Design
from relnav_filter.measurements.cloud import CloudModel
from relnav_filter.measurements.corners import DEPTH, U
from relnav_filter.measurements.frame import Frame
from relnav_filter.measurements.sight import Mount, PoseMeasurement, clock_noise
from relnav_filter.states import motion
from relnav_filter.states.extrinsics import CAMERA, LIDAR
from relnav_filter.states.hinges import HINGES
from relnav_filter.states.lens import LENS, SIGMA_WITH_CLOUDS
from relnav_filter.states.motion import MOTION
from relnav_filter.states.part_shifts import PART_SHIFTS
from relnav_filter.supervision.gating import screen
from relnav_filter.supervision.hinge_search import HingeSearch
from relnav_filter.supervision.integrity import Conflict
from relnav_filter.supervision.manoeuvre import evidence_of
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.result import Guess, Registration

_CLOUD_JITTER_RAD = (2e-4, 2e-4, 2e-4)
_FREED_SIGMAS, _FREED_OVER_S = 3.0, 10.0


class Fusion(NamedTuple):
    """What became of a frame of corners that was fused."""

    used: Array
    innovation_px: float
    nis: float
    """The squared innovation, in sigmas, for each degree of freedom."""
    r_gain: float
    """The factor by which MTF raised the trace of R."""


class Track:
    def __init__(self, state: State, design: Design, pixel_scale: float = 1.0) -> None:
        self.state = self._coasted = state
        self.noise = design.corner_noise(pixel_scale)
        self.monitor = design.monitor()
        self.hinge_search = HingeSearch(design.target, enabled=design.settings.learn_hinges)
        self.corners_t = self.cloud_t = -math.inf
        """When each was last fused."""
        self.confirmed = self.lost = False
        self._design = design
        self._reviews = design.reviews(state)
        self._cloud = CloudModel(correlated=design.settings.model_correlation and design.settings.motion == "tumbling")
        self._shape_error = ShapeError()
        self._cloud_jitter = Jitter(_CLOUD_JITTER_RAD) if design.settings.learn_noise else None

    def at(self, t: float, *, outage: bool = False) -> State:
        """A prediction. The track itself stays at its last measurement, so a late one can still be fused.

        For a time before that measurement, it is the state after it.
        """
        start = self._coasted if self.state.t <= self._coasted.t <= t else self.state
        self._coasted = self._design.predictor.predict(start, t, outage=outage)
        return self._coasted

    def conflict_at(self, t: float) -> Conflict | None:
        conflict = self.monitor.conflict
        return conflict if conflict and t < conflict.until_t else None

    def fuse_corners(self, t: float, frame: Frame) -> Fusion | None:
        """None if the frame is left out."""
        design, model, levels = self._design, self._design.corners, self.noise.levels
        state = self.at(t)
        belief, span, range_m = state.belief, Step(state.t, t), motion.range_m(state.belief)

        expected = model.expected(frame, belief, levels, span)
        marker = design.association.match(frame, *expected, belief)
        # The depths were cut from a cloud. If that cloud is fused whole, they would count its returns twice.
        measurement = model.measurement(frame, marker, expected, belief, levels, span, with_depth=t - self.cloud_t > 1)
        if measurement is None:
            return None
        if self.noise.sized_anew(measurement, belief):
            return self.fuse_corners(t, frame)

        offered = design.ukf.innovation(belief, measurement)
        gated, residuals = screen(
            offered, measurement, self.noise.widest_jitter(), range_m, reject=design.settings.gate
        )
        kind = measurement.kind.take(gated.rows)
        kept, count = int(np.count_nonzero(kind == U)), int(np.count_nonzero(measurement.kind == U))
        if 2 * kept < count:
            return None
        weighed = self.noise.adapted(gated, measurement)
        tuned = design.tune_corners(weighed)
        nis = self._fuse(state, CAMERA, tuned, measurement, sure=kept >= max(4, 0.7 * count))  # three fit any pose
        if nis is None:
            return None

        self.corners_t = t
        self.noise.learn(t, measurement, residuals, self.state.belief)
        if self.hinge_search.is_due(t, CAMERA, self.state.belief):
            pose = model.expected(frame, self.state.belief, levels, span)[0]
            self.offer_angles(self.hinge_search.from_corners(frame, marker, pose, design.settings.pixel_sigma_px))
        used = np.zeros(len(marker), bool)
        used[measurement.corner[gated.rows]] = True
        across = gated.residual[kind != DEPTH]
        innovation_px = measurement.px_per_unit * math.sqrt(across.dot(across) / kept)
        r_gain = 1.0 if tuned is weighed else float(tuned.noise.trace() / weighed.noise.trace())
        return Fusion(used, innovation_px, nis, r_gain)

    def guess(self, stamp_t: float, mount: Mount) -> Guess:
        """Where the LiDAR should see the target in a scan of that stamp."""
        state = self.at(stamp_t)
        guess = self._cloud.guess(state.belief, mount, Step(state.t, state.t), state.t - stamp_t, self._design.ukf)
        return replace(guess, part_sigma_m=self._shape_error.sigma_m)

    def fuse_cloud(self, t: float, fit: Registration, mount: Mount, period_s: float) -> bool:
        """`t` is the time of the fitted pose. False if the cloud is left out."""
        state = self.at(t)
        measurement = self._cloud.measurement(fit, mount, Step(state.t, t), period_s)
        innovation = self._design.ukf.innovation(state.belief, measurement)
        innovation = innovation.with_noise(innovation.noise + clock_noise(measurement, state.belief, LIDAR))
        if self._cloud_jitter:
            innovation = self._cloud_jitter.added_to(innovation, measurement.jitter_jacobian)
        if self._fuse(state, LIDAR, innovation, measurement, sure=True) is None:
            return False
        self.cloud_t = t
        if self._design.settings.model_correlation and (added_m2 := self._shape_error.learn(fit.misfit_m)):
            added = {PART_SHIFTS: added_m2 * np.eye(len(state.belief[PART_SHIFTS]))}
            self.state = self._coasted = self._design.predictor.inflate(self.state, added)
        return True

    def fuse(self, t: float, measurement: Measurement) -> None:
        """Any other measurement. It is not gated."""
        state = self.at(t)
        self._update(state, self._design.ukf.innovation(state.belief, measurement))

    def offer_angles(self, sighted_rad: Array) -> None:
        """What a search found for each hinge, or NaN."""
        belief = self.hinge_search.offer(self.state.belief, sighted_rad)
        if belief is not self.state.belief:
            self.state = self._coasted = self._design.predictor.restart(self.state, belief, HINGES)

    def free_lens(self) -> None:
        """Clouds have come to give the scale. What was learnt with the focal length as stated is opened up."""
        belief = self.state.belief
        if belief.layout.blocks[LENS].role == "estimated" and not belief.covariance_of(LENS).any():
            share = _FREED_SIGMAS * SIGMA_WITH_CLOUDS
            shift_m = share * motion.range_m(belief)
            opened = motion.isotropic(shift_m, shift_m / _FREED_OVER_S, share, share / _FREED_OVER_S)
            added = {LENS: np.array([[SIGMA_WITH_CLOUDS**2]]), MOTION: opened}
            self.state = self._coasted = self._design.predictor.inflate(self.state, added)

    def _fuse(
        self, state: State, sensor: str, innovation: Innovation, measurement: PoseMeasurement, *, sure: bool
    ) -> float | None:
        """Gate the measurement as a whole, and update. Returns its NIS for each row, or None if it is left out."""
        evidence = evidence_of(innovation, measurement)
        believed = self.monitor.judge(state, sensor, evidence, innovation, measurement, sure and self.confirmed)
        if believed is None:
            return None
        self._update(believed, innovation if believed is state else self._design.ukf.again(believed.belief, innovation))
        return evidence.nis / len(innovation.rows)

    def _update(self, state: State, innovation: Innovation) -> None:
        before = state.belief
        belief, correction = self._design.ukf.update(before, innovation)
        self._design.predictor.noise.learn(before, belief, correction)
        state = state.believing(belief)
        for review in self._reviews:
            state = review(before, state)
        self.state = self._coasted = state
