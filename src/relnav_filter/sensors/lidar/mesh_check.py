"""The test for a mesh that is too wrong to use: the clouds show a body well, and no search can place the mesh on it."""

from dataclasses import dataclass

from relnav_geometry.measurements import Scan
from relnav_perception.lidar.icp.rays import Rays
from relnav_perception.mapping.keyframe import keyframe_of

WRONG_MESH = "the clouds show a body that the mesh is too wrong for: correct the mesh, or map it with target: unknown"
_FAILED_SEARCHES = 12
"""In a row. By then every other size has been tried twice, and a tumble has changed the view."""
_RICH_RETURNS = 500
"""With fewer, the search may fail on a true mesh too."""


@dataclass(eq=False)
class MeshCheck:
    failures: int = 0
    """The searches of rich clouds since the mesh last fitted."""

    @property
    def is_refuted(self) -> bool:
        return self.failures >= _FAILED_SEARCHES

    def add_search(self, scan: Scan, *, has_fitted: bool) -> None:
        """Noise and an empty sky say nothing of the mesh."""
        if has_fitted:
            self.failures = 0
        elif not self.is_refuted and len(scan) >= _RICH_RETURNS and keyframe_of(Rays.of(scan).points_m()):
            self.failures += 1
