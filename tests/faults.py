"""The faults of real drivers. Each alters the log of `drivers.recorded` in place."""

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_ros import topics
from relnav_ros.messages import cdr, decode

import drivers
from drivers import CLOUD, IMAGE, INFO, S, on, points_of, put_points, shift

OPTICAL = Rotation.from_euler("x", 90, degrees=True)
FORWARD = Rotation.from_euler("z", -90, degrees=True)


def altered(folder, *faults):
    log = drivers.recorded()
    for fault in faults:
        fault(log)
    return drivers.write(folder / "bag", log)


def clock(log, topic, by_s, seconds=range(13)):
    for row in on(topic, log):
        if row.second in seconds:
            shift(row.message, by_s)


def point_times(log, name, kind, value):
    for row in on(CLOUD, log):
        put_points(row.message, points_of(row.message), (name, kind, value(row.logged_ns / S)))
        shift(row.message, -0.06)


def renamed(log, old, new):
    for row in on(old, log):
        row.topic = new


def framed(log, topic, frame, *links):
    for row in on(topic, log):
        row.message.header.frame_id = frame
    log.insert(0, drivers.static_transforms(log[0].logged_ns, *links))


def raw_lens_beside_p(log, model, coefficients):
    for info in (row.message for row in on(INFO, log)):
        info.k, info.d, info.distortion_model = (
            info.k * [1.1, 1, 1.02, 1, 1.1, 1, 1, 1, 1],
            np.array(coefficients),
            model,
        )


def livox(log):
    for row in on(CLOUD, log):
        kind = topics.LIVOX.type.replace("Msg", "Point")
        points = [cdr.made(kind, 60_000_000, *point, 100, 0, 0) for point in points_of(row.message).tolist()]
        shift(row.message, -0.06)
        fields = (decode.stamp_ns(row.message), len(points), 0, np.zeros(3, np.uint8), points)
        row.topic, row.message = "/livox/lidar", cdr.made(topics.LIVOX.type, row.message.header, *fields)


def as_laser_scans(log):
    for row in on(CLOUD, log):
        fields = (*[0.0] * 7, np.ones(3, np.float32), np.ones(3, np.float32))
        row.topic, row.message = "/scan", cdr.made("sensor_msgs/msg/LaserScan", row.message.header, *fields)


def mount_off(log):
    for row in on(CLOUD, log):
        turned = Rotation.from_euler("z", -0.5, degrees=True).apply(points_of(row.message) - (0, 0, 0.03))
        put_points(row.message, turned)


def binned(log):
    for row in on(INFO, log):
        row.message.binning_x = row.message.binning_y = 2


def large_and_uncalibrated(log):
    log[:] = [row for row in on(IMAGE, log) if row.second < 2]
    for image in (row.message for row in log):
        image.width, image.height, image.step, image.data = 1920, 1280, 1920, np.zeros(1920 * 1280, np.uint8)


def dark(log):
    log[:] = [row for row in log if row.topic in (IMAGE, INFO)]
    for row in on(IMAGE, log):
        row.message.data = np.zeros_like(row.message.data)


def widen(log, black, span):
    for image in (row.message for row in on(IMAGE, log)):
        image.data = (black + image.data * (span / 255)).round().astype("<u2").view(np.uint8)
        image.encoding, image.step = "mono16", 2 * image.width


def silent(log, topic, seconds):
    log[:] = [row for row in log if row.topic != topic or row.second not in seconds]


def scaled_clouds(log, factor):
    for row in on(CLOUD, log):
        put_points(row.message, factor * points_of(row.message))


def as_depth_images(log, encoding="16UC1", width=32):
    """The clouds and the camera give way to a depth camera of 32 x 24, which sees a wall."""
    log[:] = on(INFO, log)
    for row in list(log):
        info = row.message
        info.width, info.height, info.k = 32, 24, np.array([30.0, 0, 16, 0, 30, 12, 0, 0, 1])
        info.header.frame_id, row.topic = "lidar", "/depth/camera_info"
        data = np.full(24 * width, 30000, "<u2").view(np.uint8)
        image = cdr.made(topics.DEPTH.type, info.header, 24, width, encoding, 0, 2 * width, data)
        log.append(drivers.Logged("/depth/image_raw", row.second, row.logged_ns, image))


def halved(log):
    """A camera that bins two by two, and says so."""
    binned(log)
    for image in (row.message for row in on(IMAGE, log)):
        image.data = image.data.reshape(320, 2, 480, 2).mean(axis=(1, 3)).round().astype(np.uint8).ravel()
        image.width, image.height, image.step = 480, 320, 480
