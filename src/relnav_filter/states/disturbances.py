"""The force and the torque that no model explains, as Gauss-Markov processes (dynamic model compensation).

The force is over the mass, in `lvlh`. The torque is over the mean moment of inertia, in the target's axes. The variance
of each is learnt in flight, and is kept in a fixed block so that it travels with the belief.
"""

import math

import numpy as np

from relnav_filter.core.blocks import Belief, Block, States, Step, estimated_if
from relnav_io.arrays import Array

FORCE, TORQUE = "force", "torque"
FIRST_SIGMAS = {FORCE: 1e-7, TORQUE: 1e-7}
"""Above the drag, the radiation pressure and the magnetic torque on a derelict in a low orbit."""
LEVEL_LABELS = {FORCE: "force_level_m_s2", TORQUE: "torque_level_rad_s2"}
_MEMORY_S = 300.0
_EYE = np.eye(3)


class Disturbance(Block):
    outlives_track = False

    def __init__(self, name: str, *, estimated: bool) -> None:
        super().__init__(name, np.zeros(3), FIRST_SIGMAS[name], role=estimated_if(estimated))

    def propagate(self, points: States, step: Step) -> None:
        points[self.name][:] *= math.exp(-step.duration_s / _MEMORY_S)

    def noise(self, belief: Belief, step: Step) -> Array:
        return np.asarray(-math.expm1(-2 * step.duration_s / _MEMORY_S) * variance(belief, self.name)[0] * _EYE)


def blocks(*, estimated: bool) -> list[Block]:
    levels = [Block(label, FIRST_SIGMAS[name] ** 2, 0.0, role="fixed") for name, label in LEVEL_LABELS.items()]
    return [*(Disturbance(name, estimated=estimated) for name in (FORCE, TORQUE)), *levels]


def variance(belief: Belief, name: str) -> Array:
    """A view of that process's steady variance, on each axis."""
    return belief[LEVEL_LABELS[name]]


def figures(belief: Belief) -> dict[str, float]:
    learnt = [name for name in LEVEL_LABELS if belief.layout.blocks[name].role == "estimated"]
    return {LEVEL_LABELS[name]: math.sqrt(variance(belief, name)[0]) for name in learnt}
