"""Which blocks, sensors and hypotheses the settings choose. The paper's filters are two such choices."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from copy import copy
from typing import Protocol

import numpy as np

from relnav_dynamics.chaser import Chaser
from relnav_dynamics.setup import Setup
from relnav_filter.core.blocks import Belief, Block, Layout
from relnav_filter.core.predictor import Predictor, State
from relnav_filter.core.ukf import NumericalError, Unscented
from relnav_filter.paper import process_noise
from relnav_filter.sensors.base import Sensor
from relnav_filter.sensors.suite import built_in_sensors
from relnav_filter.settings import FilterSettings
from relnav_filter.states import disturbances, motion
from relnav_filter.states.attitude import Attitude
from relnav_filter.states.axial_attitude import AxialAttitude
from relnav_filter.states.centre_of_mass import CENTRE_OF_MASS, centre_of_mass
from relnav_filter.states.disturbances import FORCE, TORQUE
from relnav_filter.states.extent import Extent
from relnav_filter.states.hinges import HingeRates, hinge_angles
from relnav_filter.states.inertia import INERTIA, Inertia
from relnav_filter.states.motion import ATTITUDE, MOTION, TRANSLATION
from relnav_filter.states.scale import Scale
from relnav_filter.states.translation import Translation
from relnav_filter.tracking import hypotheses
from relnav_filter.tracking.disturbance_level import DisturbanceLevel
from relnav_filter.tracking.hinge_search import HingeDrift
from relnav_filter.tracking.priors import HeavyTails, InertiaReset
from relnav_filter.tracking.revision import Revision
from relnav_filter.tracking.roughness import Roughness
from relnav_geometry.target import Target

_AHEAD_STEP_S = 2.0
"""A forecast takes longer steps than the filter. RK4 is still far inside its covariance with them."""


class Review(Protocol):
    """A hypothesis with a test of its own. It is a dataclass, so that a checkpoint can hold it."""

    def review(self, before: Belief, state: State) -> Iterable[Revision]:
        """Give its revisions, from the belief before an update and the state after it."""


class Design:
    """What all the tracks of one filter share."""

    def __init__(
        self, settings: FilterSettings, target: Target, setup: Setup, sensors: Sequence[Sensor], *, smoothing: bool
    ) -> None:
        """`sensors` are further ones, besides those of the scenario."""
        self.settings = settings
        self.chaser = Chaser(setup.orbit, setup.j2)
        self.extent = Extent.within(settings.unseen_reach_m) if target.is_unknown else Extent.of(target)
        every = [*built_in_sensors(settings, target, setup, self.chaser, self.extent), *sensors]
        self.sensors = {sensor.name: sensor for sensor in every}
        if len(self.sensors) < len(every):
            raise ValueError("two sensors have one name")
        self.datum = every[0]
        self.common = next(sensor for sensor in every if sensor.is_own_state)
        """The source of the chaser's own attitude. A fault of it shows to every sensor alike."""
        self.hypotheses = hypotheses.table(every)
        self.ukf = Unscented(settings.alpha, settings.beta, settings.kappa, _curvature if settings.recover else None)
        self._has_clouds = bool(setup.all_lidars) and settings.use_cloud
        self._is_carried = settings.motion == "constant_rate" and settings.recover
        self.lay_out(target)
        noise = process_noise.chosen(settings, self.layout.indices(MOTION)[motion.RATES])
        self.predictor = Predictor(self.ukf, noise, smoothing=smoothing)

    def lay_out(self, target: Target) -> None:
        """Choose the blocks and their priors. For an unknown target that is done again once it has been seen."""
        self.target = target
        every = list(self.sensors.values())
        symmetries = [sensor.symmetry for sensor in every if sensor.mode]
        self.symmetry = symmetries[0] if symmetries and all(symmetries) else None
        """The turns of the target that no sensor can see."""
        self._is_axial = self.symmetry is not None and self.symmetry.axis is not None

        of_sensors = [block for sensor in every for block in sensor.blocks()]
        of_target = self._target_blocks(has_clouds=self._has_clouds and not target.is_unknown)
        self.layout = Layout([*of_target, *of_sensors], {MOTION: (TRANSLATION, ATTITUDE)})
        calibrations = [block for block in of_sensors if block.outlives_track and block.role == "estimated"]
        self._constants = (CENTRE_OF_MASS, *(block.name for block in calibrations if block.is_vector))
        self.bounded = {
            sensor.name: [
                each for each in sensor.blocks() if each.role == "estimated" and np.isfinite(each.bounds).any()
            ]
            for sensor in every
        }
        """Each sensor's calibrations that have physical bounds."""

    def reviews(self, start: State) -> list[Review]:
        """Give what follows each update of a track that starts there."""
        reviews: list[Review] = []
        if self.settings.learn_inertia and not self._is_axial:
            reviews.append(InertiaReset(start.t, start.belief[INERTIA]))
        if self.settings.learn_process_noise:
            reviews += [DisturbanceLevel(name, start.t) for name in (FORCE, TORQUE)]
        if self._is_carried:
            reviews += [Roughness(name) for name in (TRANSLATION, ATTITUDE)]
        if self.settings.learn_hinges:
            reviews += [HingeDrift(k, start.t) for k in range(len(self.target.hinges))]
        if self.settings.recover:
            reviews.append(HeavyTails.of(start.belief, self._constants))
        return reviews

    def look_ahead(self, state: State, times: Sequence[float], like: Predictor | None = None) -> list[Belief]:
        """Give predictions that leave no trace in the filter, for as long as they have a valid covariance."""
        noise = (like or self.predictor).noise
        predictor = Predictor(copy(self.ukf), copy(noise), smoothing=False, step_s=_AHEAD_STEP_S)
        beliefs = []
        with self.chaser.looking_ahead(), suppress(NumericalError):
            for t in times:
                state = predictor.predict(state, t)
                beliefs.append(state.belief)
        return beliefs

    def _target_blocks(self, *, has_clouds: bool) -> list[Block]:
        """A body of revolution has the mass of one, since its roll is not known."""
        settings, target, symmetry = self.settings, self.target, self.symmetry
        attitude = Attitude(settings, self.chaser)
        inertia = Inertia(settings, target.inertia_kg_m2)
        centre = centre_of_mass(settings, target)
        if symmetry is not None and symmetry.axis is not None:
            attitude = AxialAttitude(settings, self.chaser, symmetry.axis, symmetry.centre_m)
            inertia.make_axial(symmetry.axis, symmetry.axial_share)
            along = np.outer(symmetry.axis, symmetry.axis)
            centre.mean = symmetry.centre_m + along @ (centre.mean - symmetry.centre_m)
            centre.covariance = along @ centre.covariance @ along
        return [
            Translation(settings, self.chaser, is_centre_unknown=target.is_unknown),
            attitude,
            inertia,
            centre,
            Scale(estimated=target.scale_sigma > 0 or (settings.recover and has_clouds)),
            hinge_angles(target.hinges, estimated=settings.learn_hinges),
            HingeRates(target.hinges, estimated=settings.learn_hinges),
            *disturbances.blocks(estimated=settings.learn_process_noise),
            *(disturbances.roughness_blocks() if self._is_carried else ()),
        ]


def _curvature(belief: Belief) -> float:
    """A second-order term is smaller than a first-order one by the sigma of the angle, or of the range's share."""
    return sum(motion.relative_variances(belief))
