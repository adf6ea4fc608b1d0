"""The filter's node: corners, images, clouds and the chaser's own state in; the pose and the status out."""

import time
from typing import Any

from std_srvs.srv import Trigger

from relnav_filter.estimate import Estimate
from relnav_filter.feed import Feed
from relnav_filter.pipeline import Pipeline
from relnav_filter.publishing.estimates import Publishers
from relnav_filter.publishing.forecaster import Forecaster
from relnav_filter.publishing.view import View
from relnav_filter.saving.live_checkpoint import LiveCheckpoint
from relnav_filter.sequencer import with_warnings
from relnav_filter.settings import PipelineSettings, follows_mesh
from relnav_filter.warm_up import warm_up
from relnav_geometry.target import Target
from relnav_ros import topics
from relnav_ros.cadence import Cadence
from relnav_ros.clocks.base import Clock, Consumer, Outputs
from relnav_ros.topics import Topic

_INPUTS = (topics.CORNERS_3D, *topics.SCANS, topics.CHASER, topics.IMU)
_PATIENCE_S = 30
"""Acquiring a target that is in view takes well under this, so the user is then told where to look."""


class FilterNode:
    def __init__(
        self, clock: Clock, settings: PipelineSettings, target: Target, timeout_s: float, checkpoint_file: str | None
    ) -> None:
        node = self._node = clock.node
        self._clock = clock
        self._settings = settings
        self._target = target
        node.warm_up(lambda: warm_up(settings.filter, target, settings))
        self._images = clock.hold_images() if follows_mesh(settings.filter, target) else None
        self._feed = self._feed_of(self._new_pipeline())
        self._checkpoint = LiveCheckpoint(checkpoint_file, self._new_pipeline, node.log_once)
        frames = topics.Frames(settings.frame_prefix)
        self._publishers = Publishers(node, target, frames, clock.rig.mounts)
        self._view = View(node, target, frames.lvlh)
        self._forecaster = Forecaster(node, target, settings.frame_prefix)
        self._cadence = Cadence(settings.filter.output_rate_hz)
        self._seconds_without_pose = 0
        self._fault = ""
        outputs = Outputs(
            self._cadence.rate_hz, self._estimate, self._note, self._start_over, self._say_what_is_awaited
        )
        clock.follow(Consumer(topics.for_all(settings, *_INPUTS), self._add, timeout_s, outputs))
        node.ros.create_service(Trigger, topics.RESET_SERVICE, self._on_reset)

    def run(self) -> None:
        self._clock.run()
        self._node.deliver()

    @property
    def _pipeline(self) -> Pipeline:
        return self._feed.pipeline

    def _new_pipeline(self) -> Pipeline:
        return Pipeline(self._settings, self._target, log=self._node.log_once)

    def _feed_of(self, pipeline: Pipeline) -> Feed:
        return Feed(pipeline, self._clock.rig, self._node.log_once, self._images)

    def _add(self, topic: Topic, time_ns: int, message: Any) -> None:
        self._resume(time_ns)
        self._feed.add(topic, time_ns, message)

    def _resume(self, time_ns: int) -> None:
        """Only the first input's time tells whether the checkpoint is stale."""
        if resumed := self._checkpoint.take_up(time_ns):
            self._feed = self._feed_of(resumed)

    def _note(self, fault: str, dropped: int, time_ns: int) -> None:
        self._pipeline.note(fault, dropped, time_ns)
        self._fault = fault or self._fault

    def _start_over(self) -> None:
        self._node.ros.get_logger().warning("time started over: acquiring anew")
        self._feed = self._feed_of(self._new_pipeline())
        self._forget()

    def _on_reset(self, _: Any, response: Any) -> Any:
        self._forget()
        response.success = True
        response.message = "acquiring anew"
        return response

    def _forget(self) -> None:
        self._pipeline.filter.forget()
        self._checkpoint.outdate()

    def _estimate(self, output_ns: int) -> None:
        self._resume(output_ns)
        started_s = time.monotonic()
        estimate = self._pipeline.estimate(output_ns, self._clock.most_clouds)
        self._clock.fused(self._pipeline.clouds_fused, time.monotonic() - started_s)
        self._publish(output_ns, estimate, is_new_second=self._cadence.is_nearest_to_a_second(output_ns))
        self._checkpoint.save_if_due(self._pipeline, output_ns)

    def _say_what_is_awaited(self) -> None:
        cause = self._fault or f"{topics.datum_of(self._settings).name} is silent"
        counts: dict[str, float] = {**self._pipeline.filter.counts}
        waiting = Estimate(0.0, "acquiring", None, None, cause=cause, figures=counts, datum=self._settings.datum)
        self._publish(self._node.ros.get_clock().now().nanoseconds, waiting, is_new_second=True)

    def _publish(self, stamp_ns: int, estimate: Estimate, *, is_new_second: bool) -> None:
        """What is for people, and the forecasts, go out only once a second."""
        navigation = self._pipeline.filter
        if self._checkpoint.warning:
            estimate = with_warnings(estimate, [self._checkpoint.warning])
        R_lvlh_body = navigation.chaser.R_lvlh_body(estimate.t)
        self._publishers.publish(stamp_ns, estimate, R_lvlh_body, with_diagnostics=is_new_second)
        if not is_new_second:
            return
        self._view.show(stamp_ns, estimate, navigation)
        self._forecaster.publish(stamp_ns, navigation)
        self._seconds_without_pose = self._seconds_without_pose + 1 if estimate.state is None else 0
        if self._seconds_without_pose == _PATIENCE_S:
            advice = "`relnav check live` says what stands in the way"
            self._clock.advise(f"no pose for {_PATIENCE_S} s: {estimate.cause}. {advice}")
