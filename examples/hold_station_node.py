"""Hold the target 30 m behind the chaser, as a ROS node. Start it beside a run in the same ROS_DOMAIN_ID:

relnav run demo --set controller=external --out runs/mine
"""

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Vector3, WrenchStamped

WANTED_M = np.array([0.0, -30.0, 0.0])  # the target's place in lvlh
BANDWIDTH_RAD_S = 0.25
MASS_KG = 1600.0


def answer(status: DiagnosticArray) -> None:
    """Every status gets a wrench with its stamp, since the simulator waits for that."""
    values = {pair.key: pair.value for pair in status.status[0].values}
    wrench = WrenchStamped()
    wrench.header.stamp = status.header.stamp
    if "state" in values and float(values["clearance_m"]) > 0:
        # The chaser follows the target's error. With no torque, its body keeps the axes of lvlh.
        state = np.array(values["state"].split(), float)
        x, y, z = MASS_KG * BANDWIDTH_RAD_S * (BANDWIDTH_RAD_S * (state[:3] - WANTED_M) + 1.6 * state[3:6])
        wrench.wrench.force = Vector3(x=float(x), y=float(y), z=float(z))
    publisher.publish(wrench)


rclpy.init()
node = rclpy.create_node("hold_station")
node.create_subscription(DiagnosticArray, "relnav/status", answer, 10)
publisher = node.create_publisher(WrenchStamped, "chaser/wrench", 10)
rclpy.spin(node)
