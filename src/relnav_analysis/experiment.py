"""The part of a scenario that analysis needs: the true world, the navigation tried on it, and what is required."""

from typing import TypeVar

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_analysis.review.requirements import Requirements
from relnav_filter.settings import PipelineSettings
from relnav_guidance.settings import Mission
from relnav_sim_bridge.settings import World

_PRIOR_STREAM = 20


class Experiment(Requirements, PipelineSettings, Mission, World):
    def mission(self) -> Mission:
        return Mission(**{name: getattr(self, name) for name in Mission.model_fields})


_E = TypeVar("_E", bound=Experiment)


def with_drawn_prior(scenario: _E) -> _E:
    """Carry out `truth.draw_prior`, here and not in a node, so that no navigation node is given the truth."""
    truth, prior = scenario.truth, scenario.filter.prior
    if not truth.draw_prior:
        return scenario
    errors = np.random.default_rng([_PRIOR_STREAM, scenario.seed]).normal(size=12) * prior.sigmas
    shift, push, turn, spin = errors.reshape(4, 3)
    attitude, rate = scenario.tumble()
    position_m, velocity_m_s = scenario.start()
    drawn = {"position_m": position_m + shift, "velocity_m_s": velocity_m_s + push}
    if prior.has_attitude:
        drawn |= {"quaternion": (Rotation.from_rotvec(turn) * attitude).as_quat(), "rate_rad_s": rate + spin}
    prior = prior.model_copy(update={key: tuple(value.tolist()) for key, value in drawn.items()})
    return scenario.model_copy(update={"filter": scenario.filter.model_copy(update={"prior": prior})})
