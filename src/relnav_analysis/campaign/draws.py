"""What a seed changes in a scenario, when the campaign has `draws`."""

from itertools import chain
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_analysis.campaign.plan import Draws
from relnav_analysis.experiment import Experiment, with_drawn_prior
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_sim_bridge.mass import true_mass
from relnav_sim_bridge.settings import Burn
from relnav_sim_bridge.streams import Stream, generator

RECOVERY_S = 60


def _along_any_axis(size: float, rng: np.random.Generator) -> Any:
    axis = rng.normal(size=3)
    return tuple((size * axis / np.linalg.norm(axis)).tolist())


def _wrong_inertia(inertia: Array, share: float, rng: np.random.Generator) -> Any:
    while True:
        factors = np.triu(rng.uniform(1 - share, 1 + share, (3, 3)))
        stated = inertia * (factors + np.triu(factors, 1).T)
        least, middle, most = np.linalg.eigvalsh(stated)
        if least > 0 and least + middle >= most * (1 - 1e-9):
            return tuple(map(tuple, stated.tolist()))


def seeded(scenario: Experiment, target: Target, draws: Draws | None, seed: int) -> Experiment:
    scenario = scenario.model_copy(update={"seed": seed})
    if draws:
        rng = generator(Stream.DRAWS, seed)
        duration_s = scenario.duration_s
        # One disturbance falls in each half of the run, in either order, with time to recover after each.
        outage_at, burn_at = rng.permutation([rng.uniform(0.1, 0.15), rng.uniform(0.55, 0.6)]) * duration_s
        outage_s = min(rng.uniform(*draws.outage_s), max(0.4 * duration_s - RECOVERY_S - 1, 1))
        truth = {
            "rpy_rad": tuple(Rotation.from_quat(rng.normal(size=4)).as_euler("xyz").tolist()),
            "rate_rad_s": _along_any_axis(np.radians(rng.uniform(*draws.spin_deg_s)), rng),
            "outliers": rng.uniform(0, draws.outliers),
            "silent_spans_s": ((outage_at, outage_at + outage_s),),
            "burns": (
                Burn(at_s=burn_at, delta_v_m_s=_along_any_axis(rng.uniform(0, draws.burn_m_s), rng), announced=False),
            ),
        }
        inertia = true_mass(scenario.truth, target)[1]
        stated = scenario.filter.model_copy(update={"inertia_kg_m2": _wrong_inertia(inertia, draws.inertia_error, rng)})
        scenario = scenario.model_copy(update={"truth": scenario.truth.model_copy(update=truth), "filter": stated})
    return with_drawn_prior(scenario)


def disturbances_end(scenario: Experiment) -> list[float]:
    """The start, and the end of all that the filter is not told of."""
    truth = scenario.truth
    events = [*(burn for burn in truth.burns if not burn.announced), *truth.spin_changes]
    spans = chain(truth.silent_spans_s, truth.dark_spans_s, *truth.sensor_silent_spans_s.values())
    ends = [
        0.0,
        *(end for _, end in spans),
        *(e.at_s + e.duration_s for e in events),
    ]
    return sorted(end for end in ends if end + RECOVERY_S <= scenario.duration_s)
