"""Which blocks, models and adaptations the settings choose. The paper's filters are two such choices."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy

import numpy as np

from relnav_dynamics.chaser import Chaser
from relnav_dynamics.setup import Setup
from relnav_filter.adaptation import process_noise
from relnav_filter.adaptation.corner_noise import LearntNoise, StatedNoise
from relnav_filter.adaptation.disturbance_level import DisturbanceLevel
from relnav_filter.adaptation.heavy_tails import HeavyTails
from relnav_filter.adaptation.inertia_reset import InertiaReset
from relnav_filter.adaptation.mtf import mtf
from relnav_filter.calibration_file import stated_calibration
from relnav_filter.core.blocks import Belief, Block, Layout
from relnav_filter.core.predictor import Predictor, ProcessNoise, State
from relnav_filter.core.ukf import Innovation, NumericalError, Unscented
from relnav_filter.measurements.corners import PixelModel
from relnav_filter.measurements.points import PointModel
from relnav_filter.settings import FilterSettings
from relnav_filter.states import disturbances, extrinsics, motion
from relnav_filter.states.accelerometer import ACCELEROMETER, accelerometer
from relnav_filter.states.axial_motion import AxialMotion
from relnav_filter.states.centre_of_mass import CENTRE_OF_MASS, centre_of_mass
from relnav_filter.states.chaser_attitude import ChaserAttitude
from relnav_filter.states.disturbances import FORCE, TORQUE
from relnav_filter.states.extrinsics import CAMERA, LIDAR
from relnav_filter.states.hinges import hinge_angles
from relnav_filter.states.inertia import Inertia
from relnav_filter.states.lasting_error import (
    CAMERA_ERROR,
    CLOUD_ERROR,
    HINGE_TURN,
    RANGE_SPLIT,
    SENSOR_SHIFT,
    SENSOR_TURN,
    TARGET_SHIFT,
    TARGET_TURN,
    ZOOM,
    LastingError,
)
from relnav_filter.states.lens import LENS, lens
from relnav_filter.states.motion import MOTION, Motion
from relnav_filter.states.part_shifts import part_shifts, parts_of_markers
from relnav_filter.states.range_bias import RANGE_BIAS, bias_sigma_m, range_bias
from relnav_filter.supervision.association import Association
from relnav_filter.supervision.monitor import Gate, Monitor, Recovery
from relnav_geometry.target import Target
from relnav_perception.lidar.articulated import articulated

Review = Callable[[Belief, State], State]
"""From the belief before an update and the state after it."""
_AHEAD_STEP_S = 2.0
_CALIBRATIONS = (LIDAR, LENS, ACCELEROMETER, RANGE_BIAS, CENTRE_OF_MASS)


class Design:
    """What all the tracks of one filter share."""

    def __init__(
        self, settings: FilterSettings, target: Target, setup: Setup, blocks: Sequence[Block], *, smoothing: bool
    ) -> None:
        self.settings = settings
        self.target = target
        self.rig = stated_calibration(settings)
        self.chaser = Chaser(setup.orbit, setup.j2)
        self.has_camera = setup.camera.enabled
        self.mesh = target.mesh if settings.use_cloud and setup.lidar.enabled else None
        """What clouds are registered to, if they are."""
        self.shape = articulated(self.mesh, target.hinges if settings.learn_hinges else ()) if self.mesh else None
        self.symmetry = self.shape.symmetry if self.shape and not self.has_camera else None
        """What the sensors cannot see. A camera's named corners leave nothing."""
        self._axis = self.symmetry.axis if self.symmetry else None
        self.bias_sigma_m = bias_sigma_m(settings, target.size_m, has_camera=self.has_camera)
        self._part_of = parts_of_markers(target)
        self.layout = Layout([*self._blocks(target, setup), *blocks])
        self.ukf = Unscented(settings.alpha, settings.beta, settings.kappa, _curvature if settings.recover else None)
        self.predictor = Predictor(self.ukf, self._process_noise(), smoothing=smoothing)
        self.association = Association(settings, target)
        self.corners = (PointModel if settings.measurement == "points" else PixelModel)(settings, target, self._part_of)
        self.tune_corners: Callable[[Innovation], Innovation] = mtf if settings.r_adaptation == "mtf" else _as_it_is

    def corner_noise(self, pixel_scale: float) -> StatedNoise:
        if not self.settings.learn_noise:
            return StatedNoise()
        return LearntNoise(len(self.corners.markers_m), pixel_scale, correlated=self.settings.model_correlation)

    def monitor(self) -> Monitor:
        if self.settings.recover:
            return Recovery(self.predictor, self.ukf)
        return Gate() if self.settings.gate else Monitor()

    def reviews(self, start: State) -> list[Review]:
        """What follows each update of a track that starts there."""
        reviews: list[Review] = []
        if self.settings.learn_inertia and self._axis is None:
            reviews.append(InertiaReset(start, self.predictor).review)
        if self.settings.learn_process_noise:
            reviews += [DisturbanceLevel(start, name).review for name in (FORCE, TORQUE)]
        if self.settings.recover:
            names = [name for name in _CALIBRATIONS if self.layout.blocks[name].role == "estimated"]
            reviews.append(HeavyTails(start.belief, names).review)
        return reviews

    def look_ahead(self, state: State, times: Sequence[float]) -> list[Belief]:
        """Predictions that leave no trace in the filter, for as long as they give a valid covariance."""
        predictor = Predictor(copy(self.ukf), copy(self.predictor.noise), smoothing=False, step_s=_AHEAD_STEP_S)
        beliefs = []
        with self.chaser.looking_ahead(), suppress(NumericalError):
            for t in times:
                state = predictor.predict(state, t)
                beliefs.append(state.belief)
        return beliefs

    def _blocks(self, target: Target, setup: Setup) -> list[Block]:
        settings, rig, has_clouds = self.settings, self.rig, self.mesh is not None
        has_both = settings.calibrate and self.has_camera and has_clouds
        frees_lens = has_both or (settings.calibrate and self.has_camera and bool(rig.focal_sigma))
        hinge_terms = [HINGE_TURN] if settings.learn_hinges and target.hinges else []
        camera_terms = [SENSOR_SHIFT, TARGET_TURN, TARGET_SHIFT, SENSOR_TURN, *[ZOOM] * frees_lens, *hinge_terms]
        return [
            *self._body(target, setup),
            hinge_angles(target.hinges, estimated=settings.learn_hinges),
            part_shifts(self._part_of, estimated=settings.model_correlation and self.has_camera and has_clouds),
            *disturbances.blocks(estimated=settings.learn_process_noise),
            range_bias(settings, self.bias_sigma_m),
            extrinsics.datum(CAMERA, rig if self.has_camera else type(rig)()),
            extrinsics.lidar(rig, estimated=has_both) if self.has_camera else extrinsics.datum(LIDAR, rig),
            lens(rig, estimated=frees_lens),
            accelerometer(rig, estimated=settings.calibrate),
            ChaserAttitude(settings.chaser_spin_noise, self.chaser),
            LastingError(
                CAMERA_ERROR,
                camera_terms,
                estimated=settings.model_correlation and self.has_camera,
            ),
            LastingError(
                CLOUD_ERROR,
                [SENSOR_SHIFT, TARGET_TURN, TARGET_SHIFT, RANGE_SPLIT, *hinge_terms],
                estimated=settings.model_correlation and has_clouds,
            ),
        ]

    def _body(self, target: Target, setup: Setup) -> list[Block]:
        """A body of revolution has the mass of one, since its roll is not known."""
        settings, inertia = self.settings, Inertia(self.settings, target.inertia_kg_m2)
        centre = centre_of_mass(settings, target)
        if self.symmetry is None or (axis := self._axis) is None:
            return [Motion(settings, self.chaser, setup.j2), inertia, centre]
        inertia.make_axial(axis, self.symmetry.axial_share)
        along, middle_m = np.outer(axis, axis), self.symmetry.centre_m
        centre.mean = middle_m + along @ (centre.mean - middle_m)
        centre.covariance = along @ centre.covariance @ along
        return [AxialMotion(settings, self.chaser, setup.j2, axis, middle_m), inertia, centre]

    def _process_noise(self) -> ProcessNoise:
        settings, driven = self.settings, self.layout.indices([MOTION])[motion.RATES]
        return {
            "none": ProcessNoise(),
            "printed": process_noise.Printed(driven),
            "repaired": process_noise.Repaired(driven),
            "manual": process_noise.Manual(driven, settings.manual_spans_s, settings.manual_factor),
            "variational": process_noise.Variational(driven, settings.variational_memory),
        }[settings.q_adaptation]


def _curvature(belief: Belief) -> float:
    """A second-order term is smaller than a first-order one by the sigma of the angle, or of the range's share."""
    return sum(motion.relative_variances(belief))


def _as_it_is(innovation: Innovation) -> Innovation:
    return innovation
