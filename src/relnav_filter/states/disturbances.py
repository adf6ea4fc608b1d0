"""The force and the torque that no model explains, as Gauss-Markov processes (dynamic model compensation).

The force is over the mass, in `lvlh`. The torque is over the mean moment of inertia, in the target's axes. The variance
of each is learnt in flight, and is kept in a fixed block so that it travels with the belief.
"""

import math

import numpy as np

from relnav_filter.core.blocks import Belief, Block, Step, estimated_if
from relnav_filter.states.motion import ATTITUDE, TRANSLATION
from relnav_io.arrays import Array

FORCE, TORQUE = "force", "torque"
FIRST_SIGMA = 1e-7
"""In m/s2 and in rad/s2. It is above the drag, radiation pressure and magnetic torque on a derelict in a low orbit."""
LEVEL_LABELS = {FORCE: "force_level_m_s2", TORQUE: "torque_level_rad_s2"}
ROUGHNESS_LABELS = {TRANSLATION: "acceleration_roughness", ATTITUDE: "spin_roughness"}
MEMORY_S = 300.0
"""The environment changes over a twentieth of a low orbit."""
_AXES = np.eye(3)


class Disturbance(Block):
    outlives_track = False

    def __init__(self, name: str, *, estimated: bool) -> None:
        super().__init__(name, np.zeros(3), FIRST_SIGMA, memory_s=MEMORY_S, role=estimated_if(estimated))

    def noise(self, belief: Belief, step: Step) -> Array:
        return -math.expm1(-2 * step.duration_s / MEMORY_S) * variance(belief, self.name) * _AXES

    def figures(self, belief: Belief) -> dict[str, float]:
        return {LEVEL_LABELS[self.name]: math.sqrt(variance(belief, self.name))}


def blocks(*, estimated: bool) -> list[Block]:
    levels = [Block(label, FIRST_SIGMA**2, 0.0, role="fixed") for label in LEVEL_LABELS.values()]
    return [*(Disturbance(name, estimated=estimated) for name in (FORCE, TORQUE)), *levels]


def roughness_blocks() -> list[Block]:
    return [Block(label, 1.0, 0.0, role="fixed") for label in ROUGHNESS_LABELS.values()]


def roughness(belief: Belief, name: str) -> float:
    """Give the learnt factor on the power of that block's white noise. Only a carried target has one."""
    label = ROUGHNESS_LABELS[name]
    return belief.scalar(label) if label in belief.layout.blocks else 1.0


def variance(belief: Belief, name: str) -> float:
    """Give that process's steady variance on each axis."""
    return belief.scalar(LEVEL_LABELS[name])
