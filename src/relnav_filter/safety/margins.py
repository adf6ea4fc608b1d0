"""An estimate's figures of safety. Each is measured from the sphere that holds the chaser."""

import math
from dataclasses import replace

import numpy as np

from relnav_dynamics.coasting import Mass, chaser_in_target
from relnav_filter.estimate import Estimate
from relnav_filter.safety.closest_approach import on_the_shape, on_the_sweep
from relnav_filter.tracking.integrity import protection
from relnav_geometry.target import Target
from relnav_perception.keep_out import KeepOut, keep_out

FIGURES = ("clearance_m", "sweep_clearance_m", "closest_approach_m", "closest_approach_s")


class Safety:
    def __init__(self, target: Target, chaser_radius_m: float, shape: KeepOut | None = None) -> None:
        """`shape` takes the place of the target's own, as where a side that has not been seen is taken as solid."""
        self.shape = shape or keep_out(target)
        self._target = target
        self._radius_m = chaser_radius_m

    def assessed(self, estimate: Estimate, orbit_radius_m: float) -> Estimate:
        """Give the estimate with its figures of safety."""
        return replace(estimate, figures=without(estimate.figures) | self.figures(estimate, orbit_radius_m))

    def warm_up(self) -> None:
        """Run the kernels that only a near or a receding target calls for."""
        state = np.array([0.0, 1.0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0])
        on_the_shape(state, state[:6], Mass.published({}, self._target), self.shape, {}, 1.0, 0.0)

    def figures(self, estimate: Estimate, orbit_radius_m: float) -> dict[str, float]:
        """In the phase `none` there are none."""
        translation, state, figures = estimate.translation, estimate.state, estimate.figures
        if translation is None or estimate.translation_covariance is None:
            return {}
        range_m = math.hypot(*translation[:3].tolist())
        if state is None:
            sweep_m = self.shape.sweep_m(np.zeros(3), figures)
            level_m = protection.widened({}, estimate.translation_covariance)["protection_m"]
            clearance_m = outside_m = max(range_m - level_m, 0.0) - sweep_m
            nearest = on_the_sweep(translation, sweep_m, orbit_radius_m)
        else:
            mass = Mass.published(figures, self._target)
            centre = mass.centre_state(state)
            sweep_m = self.shape.sweep_m(mass.centre_m, figures)
            outside_m = math.hypot(*centre.tolist()[:3]) - sweep_m - figures["protection_m"]
            # An error of the attitude moves the chaser, as the target sees it, by that angle times the range.
            level_m = figures["protection_m"] + figures["protection_rad"] * range_m
            distances_m, _ = self.shape.distances(chaser_in_target(state[None]), figures)
            clearance_m = max(distances_m.item() - level_m, outside_m)
            nearest = on_the_shape(state, centre, mass, self.shape, figures, sweep_m, orbit_radius_m)
        lengths_m = [length_m - self._radius_m for length_m in (clearance_m, outside_m, nearest.distance_m)]
        return dict(zip(FIGURES, (*lengths_m, nearest.after_s), strict=True))


def without(figures: dict[str, float]) -> dict[str, float]:
    """Give the figures that are not of safety."""
    return {name: value for name, value in figures.items() if name not in FIGURES}
