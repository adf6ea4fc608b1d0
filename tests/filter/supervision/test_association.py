from dataclasses import replace

import numpy as np

from relnav import load_scenario
from relnav_filter.design import Design
from relnav_filter.measurements.frame import Frame
from relnav_geometry.measurements import NAMELESS, Corners
from relnav_geometry.pose import Pose


def test_depths_tell_apart_markers_that_lie_along_one_ray(envisat):
    scenario = load_scenario("demo", {"filter.pixel_sigma_px": 6})
    design = Design(scenario.filter, envisat, scenario, (), smoothing=False)
    belief, points = design.layout.prior(), envisat.markers_m + np.array([0, 0, 60])
    points[:2] = [[0, 0, 50], [0.1, 0, 56]]
    crossed = scenario.camera.project(points[[1, 0]])
    corners = Corners.seen(np.full(2, NAMELESS), crossed, np.full((2, 2, 2), np.nan), np.ones(2))

    def matched(depths_m):
        frame = Frame.of(replace(corners, depth_m=np.array(depths_m)), scenario.camera)
        return design.association.match(frame, Pose(np.eye(3), np.array([0, 0, 60.0])), points, belief).tolist()

    assert matched([np.nan, np.nan]) == [1, 0]
    assert matched([50.0, 56.0]) == [0, 1]
