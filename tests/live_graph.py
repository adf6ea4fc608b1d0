"""The three navigation nodes as `navigation.launch.py` starts them, and a user's node that listens to them."""

from contextlib import contextmanager

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped

from relnav import load_scenario
from relnav.graph import description, supervisor
from relnav_ros import topics
from relnav_ros.messages import decode

from support import user_node, wait_for

_OUTPUTS = {"detector": topics.OWN_CORNERS, "associator": topics.OWN_CORNERS_3D}
"""A node offers its output once it has warmed up. Until then, it would miss what a test sends."""


@contextmanager
def navigation(tmp_path, domain, changes, sim_time=False):
    specs = {
        spec.name: spec for spec in description.navigation(load_scenario("demo", changes), "demo", sim_time=sim_time)
    }
    processes = {}

    def start(name):
        processes[name] = supervisor.start(specs[name], tmp_path, {})

    with user_node(domain) as (node, spin):
        statuses, poses = [], []
        node.create_subscription(
            DiagnosticArray, "relnav/status", lambda m: statuses.append((decode.stamp_ns(m), decode.values(m))), 100
        )
        node.create_subscription(PoseWithCovarianceStamped, "relnav/pose", poses.append, 100)
        try:
            list(map(start, specs))
            outputs = [topic.name for name, topic in _OUTPUTS.items() if name in specs]
            wait_for(lambda: statuses and all(map(node.count_publishers, outputs)), pause=spin)
            yield node, spin, statuses, poses, processes, start
        finally:
            supervisor.stop(list(processes.values()), 20)
