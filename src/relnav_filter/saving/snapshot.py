"""The filter's state as data: the belief, what each sensor has learnt, its health, and what the mode follows from.

It leaves out a track that is not yet confirmed, and the history. So a resumed filter cannot go back before it.
"""

from dataclasses import dataclass
from typing import Any

from relnav_dynamics.chaser import ChaserRecord
from relnav_filter.core.blocks import Belief
from relnav_filter.core.checkpoint import rebuilt
from relnav_filter.core.predictor import ExtraNoise, State
from relnav_filter.filter import Filter, Progress
from relnav_filter.tracking.hinge_search import HingeSearch
from relnav_filter.tracking.monitor import Findings
from relnav_filter.tracking.point.tracker import PointHistory, PointTracker
from relnav_filter.tracking.track import Track
from relnav_io.arrays import Array


@dataclass(eq=False)
class TrackSnapshot:
    t: float
    mean: Array
    covariance: Array
    extra_noise: ExtraNoise | None
    is_lost: bool
    fused_t: dict[str, float]
    findings: Findings
    hinge_search: HingeSearch
    memory: dict[str, Any]
    reviews: list[Any]


@dataclass(eq=False)
class PointSnapshot:
    t: float
    is_bearing: bool
    mean: Array
    covariance: Array
    history: PointHistory


@dataclass(eq=False)
class Snapshot:
    """It shares its parts with the filter, so write or copy it before the filter moves on."""

    estimated_t: float | None
    progress: Progress
    last_q: Array
    chaser: ChaserRecord
    activities: dict[str, Any]
    process_noise: dict[str, Any]
    track: TrackSnapshot | None
    point: PointSnapshot | None
    point_views: dict[str, Any]


def _of_track(track: Track) -> TrackSnapshot:
    state = track.latest
    return TrackSnapshot(
        state.t,
        state.belief.mean,
        state.belief.covariance,
        state.extra_noise,
        track.is_lost,
        track.fused_t,
        track.monitor.findings,
        track.hinge_search,
        track.memory,
        track.reviews,
    )


def _of_point(point: PointTracker) -> PointSnapshot | None:
    if (state := point.latest) is None:
        return None
    belief = state.belief
    return PointSnapshot(state.t, belief.layout is point.layouts.bearing, belief.mean, belief.covariance, point.history)


def snapshot(navigation: Filter) -> Snapshot:
    t = navigation.published.t if navigation.published else None
    of_track = _of_track(navigation.track) if navigation.track else None
    activities = {name: sensor.activity for name, sensor in navigation.sensors.items()}
    noise = navigation.design.predictor.noise.learnt()
    chaser = navigation.chaser.recent(t or 0.0)
    views = {name: sensor.point_view.memory for name, sensor in navigation.sensors.items() if sensor.point_view}
    tracks = of_track, _of_point(navigation.point)
    return Snapshot(t, navigation.progress, navigation.output.last_q, chaser, activities, noise, *tracks, views)


def restore(navigation: Filter, saved: Snapshot) -> None:
    """Put a new filter of the same design into that state. Each sensor's data takes the types of its own."""
    design = navigation.design
    navigation.progress = saved.progress
    navigation.output.last_q = saved.last_q
    navigation.chaser.record = saved.chaser
    design.predictor.noise.relearn(saved.process_noise)
    for name, sensor in navigation.sensors.items():
        sensor.activity = rebuilt(type(sensor.activity), saved.activities[name])
        if view := sensor.point_view:
            view.memory = rebuilt(type(view.memory), saved.point_views[name])
    if point := saved.point:
        layout = navigation.point.layouts.bearing if point.is_bearing else navigation.point.layouts.position
        navigation.point.begin(State(point.t, Belief(layout, point.mean, point.covariance)))
        navigation.point.history = point.history
    for sensor in navigation.sensors.values():
        navigation.take_up_target(sensor)
    if kept := saved.track:
        state = State(kept.t, Belief(design.layout, kept.mean, kept.covariance), None, kept.extra_noise)
        track = navigation.track = Track(state, design)
        track.is_confirmed = True
        track.is_lost = kept.is_lost
        track.fused_t = kept.fused_t
        track.monitor.findings = kept.findings
        track.hinge_search = kept.hinge_search
        track.memory = {name: rebuilt(type(new), kept.memory[name]) for name, new in track.memory.items()}
        track.reviews = [rebuilt(type(new), old) for new, old in zip(track.reviews, kept.reviews, strict=True)]
    if saved.estimated_t is not None:
        navigation.estimate(saved.estimated_t)
