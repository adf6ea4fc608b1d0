from dataclasses import replace

import numpy as np

from relnav import load_scenario
from relnav_filter.design import Design
from relnav_filter.sensors.camera.association import Association
from relnav_filter.sensors.camera.frame import Frame
from relnav_geometry.measurements import NAMELESS, Corners
from relnav_geometry.pose import Pose
from relnav_geometry.raycast import unhidden, view


def test_depths_tell_apart_markers_that_lie_along_one_ray(envisat):
    scenario = load_scenario("demo", {"filter.pixel_sigma_px": 6})
    design = Design(scenario.filter, envisat, scenario, (), smoothing=False)
    belief, points = design.layout.prior(), envisat.markers_m + np.array([0, 0, 60])
    points[:2] = [[0, 0, 50], [0.1, 0, 56]]
    crossed = scenario.camera.project(points[[1, 0]])
    corners = Corners.seen(np.full(2, NAMELESS), crossed, np.full((2, 2, 2), np.nan), np.ones(2))

    def matched(depths_m):
        frame = Frame.of(replace(corners, depth_m=np.array(depths_m)), scenario.camera)
        return (
            Association(scenario.filter, envisat)
            .match(frame, Pose(np.eye(3), np.array([0, 0, 60.0])), points, belief, 0.0)
            .tolist()
        )

    assert matched([np.nan, np.nan]) == [1, 0]
    assert matched([50.0, 56.0]) == [0, 1]


def test_a_corner_between_a_hidden_marker_and_one_in_view_goes_to_the_one_in_view(envisat):
    scenario = load_scenario("demo", {"filter.pixel_sigma_px": 20})
    design = Design(scenario.filter, envisat, scenario, (), smoothing=False)
    pose = Pose(np.eye(3), np.array([0, 0, 60.0]))
    points = pose.place(envisat.markers_m)
    is_seen = unhidden(view(envisat.mesh, np.eye(3), pose.position_m, cells=2), points, 0.01 * envisat.size_m)
    seen, hidden = np.flatnonzero(is_seen)[0], np.flatnonzero(~is_seen)[0]
    points[[seen, hidden]] = [[20, 0, 60], [20.5, 0, 60]]
    pixel = scenario.camera.project(np.array([[20.4, 0, 60]]))
    corners = Corners.seen(np.array([NAMELESS]), pixel, np.full((1, 2, 2), np.nan), np.ones(1))
    assert Association(scenario.filter, envisat).match(
        Frame.of(corners, scenario.camera), pose, points, design.layout.prior(), 0.0
    ) == [seen]
