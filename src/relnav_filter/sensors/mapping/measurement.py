"""An alignment to the map, as the registration that a mesh would have given. The filter then fuses both alike."""

import numpy as np

from relnav_io.arrays import Array
from relnav_perception.lidar.icp.result import Registration
from relnav_perception.mapping.alignment import Alignment
from relnav_perception.mapping.body_map import BodyMap

_MAP_SIGMAS = 2.7
"""The adjustment takes the surfels' errors as independent, but edges and corners repeat theirs from view to view. On
tuning seeds the keyframes were this many of its sigmas from the truth."""
_SHEAR_SHARE = 0.15
"""A range bias b widens a cloud by b / range and leaves its depth, so the map is sheared. That turns a view by up to
half of b / range, and by this share in the RMS."""
_SLIDE_SHARE = 0.5
"""It also slides a view by this share of b / range times the body's spread. That error changes slowly, and with a
smaller share it passes for a force."""


def registration(body: BodyMap, fit: Alignment, t_s: float, twist: Array, bias_sigma_m: float) -> Registration:
    """The returns move one way in `target` when the pose moves the other. A bias moves the pose along its sight."""
    pose = fit.pose
    range_m = float(np.linalg.norm(pose.position_m))
    to_sensor = np.zeros((7, 6))
    to_sensor[:3, :3] = to_sensor[3:6, 3:] = pose.R_frame_target
    by_terms = to_sensor.copy()
    by_terms[6, :3] = pose.position_m @ pose.R_frame_target / range_m

    shear = bias_sigma_m / range_m * np.repeat([_SLIDE_SHARE * body.surfels.spread_m, _SHEAR_SHARE], 3)
    # A keyframe that is alone has no covariance about the others, but is as noisy as this cloud.
    of_map = _MAP_SIGMAS**2 * body.covariance_at(pose) + fit.covariance / len(body.keyframes) + np.diag(shear**2)
    kept, information = np.eye(6), fit.information
    if body.is_round:  # the filter has no roll, and what the facets of a cylinder say of it is chance
        kept[5, 5] = 0
        information = information - np.outer(information[5], information[5]) / (information[5, 5] + 1e-9)
    return Registration(
        t_s=t_s,
        pose=pose,
        bias_m=0.0,
        information=by_terms @ kept @ information @ kept @ by_terms.T,
        correlated_covariance=to_sensor @ kept @ of_map @ kept @ to_sensor.T,
        twist=twist,
        twist_jacobian=to_sensor @ fit.covariance @ fit.drift @ to_sensor[:6].T,
    )
