"""Where a sensor's frame is on the body at a given time: by `/tf_static` and `/tf`, and else as the scenario states."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_dynamics.setup import Setup
from relnav_geometry.measurements import Scan
from relnav_geometry.sensors import Lidar, Mounted, rpy_of
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_ros.messages import decode
from relnav_ros.topics import BODY, INERTIAL, TF, TF_STATIC, Frames
from relnav_ros.transforms import Sample, Transforms, interpolated, rigid

_M = TypeVar("_M", bound=Mounted)
_WORLD_FRAMES = ("earth", "map", "odom", INERTIAL)
"""REP 105's, and ours. A vehicle moves in them, so none is ever taken for its body."""
_IDENTITY = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)

Motion = dict[str, list[Sample]]
"""Poses in the body's frame, by the name of each sensor's frame that is on `/tf`."""


class _Anchor(NamedTuple):
    """The frame of a tree whose place on the body is known."""

    frame: str
    T_body_frame: Array


def span_ns(scan: Scan, stamp_ns: int) -> tuple[int, int]:
    """The times of a scan's first and last returns."""
    if scan.times_s is None or not len(scan):
        return stamp_ns, stamp_ns
    return stamp_ns + round(scan.times_s.min() * 1e9), stamp_ns + round(scan.times_s.max() * 1e9)


def key_of(setup: Setup, sensor: str) -> str:
    """Where a sensor stands in the settings, such as `camera` or `cameras.wide`."""
    if sensor in setup.cameras:
        return f"cameras.{sensor}"
    return f"lidars.{sensor}" if sensor in setup.lidars else sensor


def stated_body(setup: Setup) -> str:
    """The frame that a scenario's mounts, and a `Motion`, are in."""
    return setup.body_frame or Frames(setup.frame_prefix).body


class Mounts:
    """Its methods take a sensor whose `frame_id` is the stated one, and the `frame` that a message has."""

    def __init__(self, setup: Setup) -> None:
        self.tree = Transforms()
        self._setup = setup
        self._ours = Frames(setup.frame_prefix)
        usual = [prefix + name for prefix in (setup.frame_prefix, "") for name in (BODY, "base_link")]
        self.bodies = [setup.body_frame] if setup.body_frame else usual
        self._has_camera = bool(setup.all_cameras)
        self._datum = (setup.all_cameras or setup.all_lidars)[setup.datum]
        self._datum_key = key_of(setup, setup.datum)
        self._heard: dict[str, str] = {}

    def add_static(self, message: Any) -> None:
        for link in message.transforms:
            self.tree.add_static(*_frames_of(link), decode.pose(link.transform, TF_STATIC.name))

    def add_moving(self, message: Any, on_our_clock: Callable[[int], int] = int) -> None:
        """A message of `/tf`. It carries other people's links too, so a broken one costs only itself."""
        for link in message.transforms:
            parent, child = _frames_of(link)
            samples = []
            with suppress(InputError):
                samples = [Sample(on_our_clock(decode.stamp_ns(link)), decode.pose(link.transform, TF.name))]
            is_alias = child == self._ours.body and all(sample.pose == _IDENTITY for sample in samples)
            if not (is_alias or child in (self._ours.lvlh, self._ours.target)):  # these are relnav's own output
                self.tree.add_moving(parent, child, samples)

    def add_motion(self, motion: Motion) -> None:
        """Take over what a recording has looked up already."""
        for frame, samples in motion.items():
            self.tree.add_moving(stated_body(self._setup), frame, samples)

    def heard(self, key: str, frame: str) -> None:
        """Note the frame of a sensor's messages. The datum's decides the body, in a tree that names none."""
        self._heard[key] = frame

    @property
    def _datum_frame(self) -> str:
        return self._heard.get(self._datum_key, self._datum.frame_id)

    @property
    def body_frame(self) -> str:
        """The frame that the mounts are in."""
        frame = self._datum_frame
        if body := next(filter(None, map(self._body_above, (frame, *self._heard.values()))), None):
            return body
        top = self._top(frame)
        is_own = top != frame and (self._has_own_root() or not self._has_camera)
        return self._setup.body_frame or (top if is_own else self._ours.body)

    def is_known(self, frame: str) -> bool:
        return self._anchor(frame) is not None

    def is_timed(self, sensor: Mounted, frame: str) -> bool:
        """Whether the mount is on `/tf`, and so must be looked up at each measurement's time."""
        anchor = self._anchor(frame) if sensor.use_tf_static else None
        return anchor is not None and self.tree.is_timed(anchor.frame, frame)

    def has_moved(self, frame: str) -> bool:
        anchor = self._anchor(frame)
        return anchor is not None and self.tree.has_moved(anchor.frame, frame)

    def motion(self, frame: str, start_ns: int, end_ns: int) -> list[Sample]:
        """The poses in the body's frame, over a span of time, of a frame that `is_timed`."""
        anchor = self._anchor(frame)
        assert anchor is not None
        stamps_ns, T_anchor_frame = self.tree.poses(anchor.frame, frame, start_ns, end_ns)
        T_body_frame = anchor.T_body_frame @ T_anchor_frame
        poses = np.hstack([T_body_frame[:, :3, 3], Rotation.from_matrix(T_body_frame[:, :3, :3]).as_quat()])
        return list(map(Sample, stamps_ns.tolist(), poses.tolist()))

    def placed(self, key: str, sensor: _M, frame: str, time_ns: int | None) -> _M:
        """The sensor on the mount that it has at that time. With no time, on the first that is known."""
        if time_ns is not None and self.is_timed(sensor, frame):
            return _on(sensor, frame, interpolated(self.motion(frame, time_ns, time_ns), np.array([time_ns]))[0])
        anchor = self._anchor(frame) if sensor.use_tf_static else None
        if anchor:
            return _on(sensor, frame, anchor.T_body_frame @ self.tree.first_pose(anchor.frame, frame))
        if sensor.use_tf_static and (frame != sensor.frame_id or self.tree.has_moved(self._top(frame), frame)):
            raise self._unplaced(key, sensor, frame)
        return sensor if frame == sensor.frame_id else sensor.model_copy(update={"frame_id": frame})

    def carried(self, key: str, lidar: Lidar, frame: str, stamp_ns: int | None, scan: Scan) -> tuple[Scan, Lidar]:
        """A scan as from the mount at its mean time, with each return carried there from the mount at its own time."""
        if stamp_ns is None or scan.times_s is None or not (len(scan) and self.is_timed(lidar, frame)):
            return scan, self.placed(key, lidar, frame, stamp_ns)
        motion = self.motion(frame, *span_ns(scan, stamp_ns))
        times_s, rows = np.unique(scan.times_s, return_inverse=True)
        stamps_ns = stamp_ns + np.rint(np.append(times_s, scan.times_s.mean()) * 1e9).astype(np.int64)
        T_body_frame = interpolated(motion, stamps_ns)
        T_mean_own = (np.linalg.inv(T_body_frame[-1]) @ T_body_frame[:-1])[rows, :3]
        points_m = np.einsum("nij,nj->ni", T_mean_own[:, :, :3], scan.points_m) + T_mean_own[:, :, 3]
        return replace(scan, points_m=points_m), _on(lidar, frame, T_body_frame[-1])

    def _body_above(self, frame: str) -> str | None:
        root = self.tree.root(frame)
        return next((body for body in self.bodies if self.tree.root(body) == root), None)

    def _top(self, frame: str) -> str:
        """The root of a frame's tree, or the last frame before one in which the whole vehicle moves."""
        top = frame
        for parent in self.tree.ancestry(frame)[1:]:
            if parent.rpartition("/")[2] in _WORLD_FRAMES and self.tree.is_timed(parent, frame):
                break
            top = parent
        return top

    def _has_own_root(self) -> bool:
        """Whether the top of the datum's tree serves as the body. Otherwise the scenario places the datum."""
        frame = self._datum_frame
        top = self._top(frame)
        is_named = self._has_camera and frame != self._datum.frame_id
        return top != frame and self._datum.use_tf_static and (is_named or self.tree.is_timed(top, frame))

    def _anchor(self, frame: str) -> _Anchor | None:
        if frame not in self.tree:
            return None
        if body := self._body_above(frame):
            return _Anchor(body, np.eye(4))
        if self._setup.body_frame:
            return None
        root = self.tree.root(frame)
        if root == self.tree.root(self._datum_frame) and self._has_own_root():
            return _Anchor(self._top(self._datum_frame), np.eye(4))
        # The tree names no body. The scenario places the camera, and the tree places the rest from there.
        camera = self._datum if self._has_camera else self._setup.camera
        camera_frame = self._datum_frame if self._has_camera else camera.frame_id
        if root == self.tree.root(camera_frame):
            return _Anchor(camera_frame, rigid(camera.R_body_frame, camera.position_m))
        return None

    def _unplaced(self, key: str, sensor: Mounted, frame: str) -> InputError:
        setting = "use_tf_static=false" if frame == sensor.frame_id else f"frame_id={frame}"
        stated = f"set {key}.{setting} to use {key}.position_m and {key}.rpy_rad"
        if frame not in self.tree:
            return InputError(
                f"{key}.frame_id: no mount is known for the frame '{frame}'; put it in /tf_static or /tf, or {stated}"
            )
        other = self._setup.body_frame or (self._datum_frame if self._has_camera else self.bodies[0])
        return InputError(
            f"{key}.frame_id: the transforms have '{frame}' in the tree of '{self.tree.root(frame)}', and '{other}' is "
            f"in the tree of '{self.tree.root(other)}'; publish a transform that joins the two trees, or {stated}"
        )


def _frames_of(link: Any) -> tuple[str, str]:
    return link.header.frame_id.lstrip("/"), link.child_frame_id.lstrip("/")


def _on(sensor: _M, frame: str, T_body_frame: Array) -> _M:
    if np.allclose(T_body_frame, rigid(sensor.R_body_frame, sensor.position_m), rtol=0, atol=1e-12):
        return sensor if frame == sensor.frame_id else sensor.model_copy(update={"frame_id": frame})
    position_m = tuple(T_body_frame[:3, 3].tolist())
    return sensor.model_copy(
        update={"frame_id": frame, "position_m": position_m, "rpy_rad": rpy_of(T_body_frame[:3, :3])}
    )
