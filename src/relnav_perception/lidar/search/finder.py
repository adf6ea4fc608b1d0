"""The search in a sequence of clouds, of which each may see only a part of the target.

A narrow field that is swept, or a sparse pattern that does not repeat, gives such clouds. The directions that the
newest one lacks are then filled in from those before it.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from relnav_geometry.measurements import Scan
from relnav_geometry.pose import Pose
from relnav_io.arrays import Array
from relnav_perception.lidar.articulated import Articulated
from relnav_perception.lidar.icp.ranges import LEAST_RETURNS
from relnav_perception.lidar.icp.rays import Rays, lengths
from relnav_perception.lidar.scaling import FittedScale, fit_scale, shrunk
from relnav_perception.lidar.search import locate
from relnav_perception.lidar.search.atlas import atlas_of
from relnav_perception.lidar.search.locate import Candidate, Located
from relnav_perception.lidar.search.scene import cell_keys
from relnav_perception.lidar.surface import Surface

_WINDOW_S, _MOST_CLOUDS = 2.5, 12
"""A target that turns at a few degrees a second stays within the search's reach for so long."""
_LEAST_GAIN = 0.5
"""Older clouds are used only if they add this share to the directions seen. A full scan's rim changes by less."""
_DRAWN_SEARCHES = 2
"""So many searches are for the drawn size alone, which is by far the likeliest."""
_RUNGS = (0.92, 1.08, 0.83, 1.17, 1.0)
"""The other sizes that are tried in turn. A similarity is fitted from each, and reaches halfway to the next."""


class CloudFinder:
    """Give it every cloud with `add`. The other methods are about the newest, in the sensor's frame at its stamp."""

    def __init__(self, shape: Articulated, bias_sigma_m: float) -> None:
        self._shape = shape
        self._bias_sigma_m = bias_sigma_m
        self._clouds: deque[tuple[float, Scan, Pose]] = deque(maxlen=_MOST_CLOUDS)
        self._searched = Scan(np.empty((0, 3)))
        self.scale = 1.0
        """The target's size over its mesh's. Poses are in mesh units: those of a target that is as it is drawn."""

    def add(self, t: float, scan: Scan, sensor: Pose) -> None:
        """`sensor` is the sensor's pose at the stamp `t`, in a frame where the target moves slowly, such as `lvlh`."""
        self._clouds.appendleft((t, scan, sensor))
        self._searched = scan

    def candidates(
        self, expected: Sequence[tuple[Pose, Surface]], draw: int | None, *, is_size_open: bool = False
    ) -> list[Candidate]:
        """As `locate.candidates`. While the size is open, a search that finds no target tries one other size."""
        found = self._at_scale(expected, draw)
        if not is_size_open or expected or draw is None or draw <= _DRAWN_SEARCHES or _is_found(found):
            return found
        former = self.scale
        self.scale = _RUNGS[(draw - _DRAWN_SEARCHES - 1) % len(_RUNGS)]
        if fitted := self._fitted_scale(self._at_scale((), draw)):
            self.scale = fitted.scale
            if _is_found(resized := self._at_scale((), draw)):
                return resized
        self.scale = former
        return found

    def _fitted_scale(self, found: Sequence[Candidate]) -> FittedScale | None:
        if not found:
            return None
        guess = locate.guess_at(self._shape, found[0].surface, self._searched, found[0].pose, self._bias_sigma_m)
        return fit_scale(found[0].surface, shrunk(self._searched, 1 / self.scale), guess, self.scale)

    def _at_scale(self, expected: Sequence[tuple[Pose, Surface]], draw: int | None) -> list[Candidate]:
        """Accumulated clouds are tried first, and the newest alone if they show no target."""
        newest = shrunk(self._clouds[0][1], self.scale)
        if (accumulated := self._accumulated()) is not None:
            accumulated = shrunk(accumulated, self.scale)
            found = locate.candidates(self._shape, accumulated, self._bias_sigma_m, expected, draw)
            # A target that has crossed the field leaves a ghost in the older clouds, which the newest does not touch.
            found = [each for each in found if self._is_touched(each.pose, newest)]
            if _is_found(found):
                self._searched = accumulated
                return found
        self._searched = newest
        return locate.candidates(self._shape, newest, self._bias_sigma_m, expected, draw)

    def refine(self, surface: Surface, pose: Pose, twist: Array) -> Located | None:
        """As `locate.refine`, on the returns that gave the last candidates. Its time may be before the stamp."""
        return locate.refine(self._shape, surface, self._searched, pose, twist, self._bias_sigma_m)

    def _is_touched(self, pose: Pose, scan: Scan) -> bool:
        atlas = atlas_of(self._shape.nominal)
        distances_m = atlas.field.distances_m((Rays.of(scan).points_m() - pose.position_m) @ pose.R_frame_target)
        return bool(np.count_nonzero(distances_m < atlas.step_m) >= LEAST_RETURNS / 3)

    def _accumulated(self) -> Scan | None:
        """The newest cloud, with each older one's returns from the directions that no newer one saw."""
        (now, newest, sensor), *older = self._clouds
        rays = Rays.of(newest)
        if not len(rays):
            return None
        cell_rad = atlas_of(self._shape.nominal).step_m / float(np.median(rays.ranges_m))
        seen = np.unique(cell_keys(rays.directions, cell_rad))
        least = (1 + _LEAST_GAIN) * len(seen)
        points, times_s = [rays.points_m()], [_times_s(rays)]
        for t, scan, former in older:
            if now - t > _WINDOW_S:
                break
            rays = Rays.of(scan)
            carried = (former.place(rays.points_m()) - sensor.position_m) @ sensor.R_frame_target
            keys = cell_keys(carried / (lengths(carried)[:, None] + 1e-300), cell_rad)
            is_new = ~np.isin(keys, seen)
            if np.count_nonzero(is_new) < _LEAST_GAIN / 2 * len(rays):
                break  # the pattern has come round
            seen = np.union1d(seen, keys)
            points.append(carried[is_new])
            times_s.append(_times_s(rays)[is_new] + t - now)
        return Scan(np.vstack(points), np.concatenate(times_s)) if len(seen) >= least else None


def _is_found(found: Sequence[Candidate]) -> bool:
    return bool(found) and found[0].evidence.plausible


def _times_s(rays: Rays) -> Array:
    return np.zeros(len(rays)) if rays.times_s is None else rays.times_s
