"""The trees of frames in `/tf_static` and `/tf`, looked up as tf2 does: by interpolation, never by extrapolation."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_ros.topics import SECOND_NS, TF

NO_TRANSFORM = "has no transform at the time of a measurement"
_MOST_SAMPLES = 30_000
"""The most samples of one link. Half go when it is full, which leaves 15 s of a robot that reports at 1 kHz."""
_LONGEST_GAP_NS = 10 * SECOND_NS
"""tf2 keeps this much history, and so interpolates across no more."""
_DROPOUT_PERIODS, _DROPOUT_NS = 3.5, SECOND_NS // 4
"""A gap that is longer than both is a dropout, in which a link that moves may have been anywhere."""
_HELD_PERIODS = 1.5
"""A link that has never moved is a fixed one that is being repeated. It holds until its next message is overdue."""
_KNOT_NS = SECOND_NS // 100
"""A chain of turning links moves on an arc. At 1 rad/s and 1 m, chords of this length are within 0.02 mm of it."""


class Sample(NamedTuple):
    """A child's pose in its parent's frame."""

    stamp_ns: int
    pose: Sequence[float]
    """The position, and then the quaternion."""


class NoTransform(InputError):
    """A link on `/tf` does not cover a measurement's time. Live, it may yet come."""

    def __init__(self, text: str, needed_ns: int, has_come: Callable[[], bool]) -> None:
        super().__init__(text)
        self.needed_ns = needed_ns
        self.has_come = has_come


def rigid(R: Array, position: Any) -> Array:
    """The 4 x 4 matrix of a pose, or a stack of them."""
    T = np.zeros((*R.shape[:-2], 4, 4))
    T[..., :3, :3] = R
    T[..., :3, 3] = position
    T[..., 3, 3] = 1.0
    return T


def _matrix(pose: Sequence[float]) -> Array:
    return rigid(Rotation.from_quat(pose[3:]).as_matrix(), pose[:3])


def interpolated(samples: Sequence[Sample], stamps_ns: Array) -> Array:
    """The (n, 4, 4) poses at those stamps: linear in position, and along the great circle in attitude."""
    if len(samples) == 1:
        return np.tile(_matrix(samples[0].pose), (len(stamps_ns), 1, 1))
    first_ns = samples[0].stamp_ns
    known_ns = np.array([sample.stamp_ns - first_ns for sample in samples], float)
    asked_ns = (stamps_ns - first_ns).clip(0, known_ns[-1])
    poses = np.array([sample.pose for sample in samples])
    positions_m = np.column_stack([np.interp(asked_ns, known_ns, poses[:, axis]) for axis in range(3)])
    return rigid(Slerp(known_ns, Rotation.from_quat(poses[:, 3:]))(asked_ns).as_matrix(), positions_m)


@dataclass(frozen=True, eq=False)
class _StaticLink:
    parent: str
    T_parent_child: Array


class _MovingLink:
    def __init__(self, parent: str, child: str) -> None:
        self.parent = parent
        self._child = child
        self.samples: list[Sample] = []
        self.has_moved = False

    def add(self, sample: Sample) -> None:
        """Samples may come in any order. As in tf2, the first with a stamp stands."""
        if len(self.samples) >= _MOST_SAMPLES:
            del self.samples[: _MOST_SAMPLES // 2]
        index = bisect_left(self.samples, sample.stamp_ns, key=_stamp_of)
        if index < len(self.samples) and self.samples[index].stamp_ns == sample.stamp_ns:
            return
        if self.samples and not self.has_moved:
            self.has_moved = tuple(sample.pose) != tuple(self.samples[0].pose)
        self.samples.insert(index, sample)

    def around(self, start_ns: int, end_ns: int) -> list[Sample]:
        """The samples that bracket a span of time."""
        if found := self._around(start_ns, end_ns):
            return found
        if self.samples:
            apart_s = min(abs(sample.stamp_ns - end_ns) for sample in self.samples) / SECOND_NS
            nearest = f"the nearest is {apart_s:.2f} s away"
        else:
            nearest = "none that is valid has come"
        text = (
            f"{TF.name}: '{self.parent}' to '{self._child}' {NO_TRANSFORM} ({nearest}), so that is dropped; publish it "
            "throughout and on the sensors' clock, or on /tf_static if it is fixed"
        )
        raise NoTransform(text, end_ns, lambda: bool(self._around(start_ns, end_ns)))

    def _around(self, start_ns: int, end_ns: int) -> list[Sample]:
        samples = self.samples
        first = bisect_right(samples, start_ns, key=_stamp_of) - 1
        last = bisect_left(samples, end_ns, key=_stamp_of)
        found = samples[max(first, 0) : last + 1]
        nearby = samples[max(first - 4, 0) : last + 5]
        if len(nearby) < 2:
            return found if first >= 0 and last < len(samples) else []
        period_ns = np.sort(np.diff([sample.stamp_ns for sample in nearby]))[(len(nearby) - 2) // 2]
        if self.has_moved:
            longest_ns = min(max(_DROPOUT_PERIODS * period_ns, _DROPOUT_NS), _LONGEST_GAP_NS)
            held_ns = 0
        else:
            longest_ns = _LONGEST_GAP_NS
            held_ns = min(_HELD_PERIODS * period_ns, _LONGEST_GAP_NS)
        beyond_ns = max(found[0].stamp_ns - start_ns, end_ns - found[-1].stamp_ns)
        gap_ns = np.diff([sample.stamp_ns for sample in found]).max(initial=0)
        return found if beyond_ns <= held_ns and gap_ns <= longest_ns else []


def _stamp_of(sample: Sample) -> int:
    return sample.stamp_ns


_Link = _StaticLink | _MovingLink


class Transforms:
    def __init__(self) -> None:
        self._links: dict[str, _Link] = {}
        """By the child's name."""

    def add_static(self, parent: str, child: str, pose: Sequence[float]) -> None:
        self._links[child] = _StaticLink(parent, _matrix(pose))

    def add_moving(self, parent: str, child: str, samples: Sequence[Sample]) -> None:
        link = self._links.get(child)
        if not isinstance(link, _MovingLink) or link.parent != parent:
            link = self._links[child] = _MovingLink(parent, child)
        for sample in samples:
            link.add(sample)

    def forget_motion(self) -> None:
        """Drop the samples and keep the shape of the trees, for when time starts over."""
        for link in self._links.values():
            if isinstance(link, _MovingLink):
                link.samples.clear()

    def __contains__(self, frame: str) -> bool:
        return frame in self._links or bool(self.children(frame))

    def children(self, frame: str) -> list[str]:
        return [child for child, link in self._links.items() if link.parent == frame]

    def ancestry(self, frame: str) -> list[str]:
        """The frame, its parent, and so on up to the root."""
        frames = [frame]
        while frames[-1] in self._links:
            frames.append(self._links[frames[-1]].parent)
            if len(frames) > len(self._links) + 1:
                raise InputError(f"{TF.name}: the frames above '{frame}' form a loop")
        return frames

    def root(self, frame: str) -> str:
        return self.ancestry(frame)[-1]

    def is_timed(self, reference: str, frame: str) -> bool:
        """Whether a link between two frames of one tree is on `/tf`."""
        return bool(self._moving_links(reference, frame))

    def has_moved(self, reference: str, frame: str) -> bool:
        return any(link.has_moved for link in self._moving_links(reference, frame))

    def first_pose(self, reference: str, frame: str) -> Array:
        """The frame's pose in the reference, from the oldest sample of each link that moves."""

        def oldest(link: _MovingLink) -> Array:
            return _matrix((link.samples or link.around(0, 0))[0].pose)

        return self._chained(reference, frame, oldest)

    def poses(self, reference: str, frame: str, start_ns: int, end_ns: int) -> tuple[Array, Array]:
        """Stamps that cover a span closely enough to interpolate between, and the frame's pose at each."""
        known = {link: link.around(start_ns, end_ns) for link in self._moving_links(reference, frame)}
        knots = {start_ns, end_ns, *range(start_ns, end_ns, _KNOT_NS)}
        knots |= {s.stamp_ns for samples in known.values() for s in samples if start_ns < s.stamp_ns < end_ns}
        stamps_ns = np.array(sorted(knots))
        T_reference_frame = self._chained(reference, frame, lambda link: interpolated(known[link], stamps_ns))
        return stamps_ns, np.broadcast_to(T_reference_frame, (len(stamps_ns), 4, 4))

    def _branches(self, reference: str, frame: str) -> list[list[_Link]]:
        """The links from each of the two frames up to their common ancestor. Those above it have no bearing."""
        lines = [self.ancestry(reference), self.ancestry(frame)]
        common = set(lines[0]) & set(lines[1])
        return [[self._links[child] for child in line if child not in common] for line in lines]

    def _moving_links(self, reference: str, frame: str) -> list[_MovingLink]:
        return [link for branch in self._branches(reference, frame) for link in branch if isinstance(link, _MovingLink)]

    def _chained(self, reference: str, frame: str, pose_of: Callable[[_MovingLink], Array]) -> Array:
        in_ancestor = []
        for branch in self._branches(reference, frame):
            T = np.eye(4)
            for link in branch:
                T = (link.T_parent_child if isinstance(link, _StaticLink) else pose_of(link)) @ T
            in_ancestor.append(T)
        return np.asarray(np.linalg.inv(in_ancestor[0]) @ in_ancestor[1])
