"""The trees of frames in `/tf_static`."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_ros.messages import decode
from relnav_ros.topics import TF_STATIC


def rigid(R: Array, position: Any) -> Array:
    return np.block([[R, np.reshape(position, (3, 1))], [np.zeros(3), 1.0]])


def rpy_of(R: Array) -> tuple[float, float, float]:
    """By hand, since a camera often sits right on SciPy's gimbal-lock warning."""
    yaw = float(np.arctan2(R[1, 0], R[0, 0]))
    rest = Rotation.from_euler("z", -yaw).as_matrix() @ R
    return float(np.arctan2(-rest[1, 2], rest[1, 1])), float(np.arctan2(-rest[2, 0], rest[0, 0])), yaw


class Transforms:
    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Array]] = {}

    def add(self, message: Any) -> None:
        for link in message.transforms:
            R = Rotation.from_quat(decode.quaternion(link.transform.rotation, TF_STATIC.name)).as_matrix()
            placed = rigid(R, decode.vector(link.transform.translation, TF_STATIC.name))
            self._parents[link.child_frame_id.lstrip("/")] = (link.header.frame_id.lstrip("/"), placed)

    def __contains__(self, frame: str) -> bool:
        return frame in self._parents or bool(self.children(frame))

    def children(self, frame: str) -> list[str]:
        return [child for child, (parent, _) in self._parents.items() if parent == frame]

    def from_root(self, frame: str) -> tuple[str, Array]:
        """The root of the frame's tree, and the frame's pose in it."""
        placed = np.eye(4)
        for _ in range(len(self._parents) + 1):
            if frame not in self._parents:
                return frame, placed
            frame, link = self._parents[frame]
            placed = link @ placed
        raise InputError(f"{TF_STATIC.name}: the frames above '{frame}' form a loop")
