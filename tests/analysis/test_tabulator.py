import numpy as np
import pytest
from rclpy.serialization import serialize_message

from relnav_analysis.run_folder import RunWriter
from relnav_analysis.tabulator import Tabulator
from relnav_filter.estimate import Estimate, status_values
from relnav_geometry.measurements import Corners
from relnav_geometry.sensors import Camera
from relnav_ros import topics
from relnav_ros.messages import encode


def second(t):
    stamp_ns = (100 + t) * topics.SECOND_NS
    messages = {
        topics.IMAGE: encode.image(stamp_ns, "camera", np.zeros((48, 64), np.uint8)),
        topics.CORNERS_3D: encode.corners(stamp_ns, "camera", Corners.none(), Camera()),
        topics.STATUS: encode.diagnostics(stamp_ns, status_values(Estimate(t, "acquiring", None, None))),
    }
    return [(topic, serialize_message(message)) for topic, message in messages.items()]


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (0, 2, 1), (2, 1, 0)])
def test_a_picture_waits_for_its_status_in_whatever_order_the_messages_come(tmp_path, envisat, order):
    with RunWriter(tmp_path, envisat) as writer:
        tables = Tabulator(writer, envisat, Camera())
        for t in range(9):
            messages, picture = second(t), tmp_path / "frames" / f"{t:.3f}.jpg"
            for index in order:
                assert not picture.exists()
                tables.add(*messages[index])
            assert picture.exists() == (t % 4 == 0)
