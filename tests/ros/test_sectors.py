import numpy as np
import pytest

from relnav_geometry.sensors import Lidar
from relnav_ros.messages import clouds, encode
from relnav_ros.sectors import Sectors

START = 1_790_000_000 * 10**9


def sweep(rng, width_deg, duration_s):
    """Columns of 16 beams, from one side to the other."""
    share = np.repeat(np.arange(120) / 120, 16)
    azimuth, elevation = np.radians(width_deg) * (share - 0.5), np.tile(np.linspace(-0.1, 0.1, 16), 120)
    directions = np.column_stack([np.cos(azimuth), np.sin(azimuth), elevation])
    return directions * rng.uniform(20, 30, (len(share), 1)), (share * duration_s).round(6)


def joined(messages):
    sectors = Sectors(Lidar())
    scans = [scan for stamp_ns, message in messages for scan in sectors.add(stamp_ns, message)] + sectors.flush()
    return [(stamp_ns, clouds.cloud(message, 2)[0]) for stamp_ns, message in scans]


@pytest.mark.parametrize("count", [1, 2, 3, 7, 60])
@pytest.mark.parametrize(("width_deg", "duration_s", "period_s"), [(10, 0.08, 1), (360, 0.1, 0.1), (10, 0.01, 0.02)])
def test_any_number_of_sectors_gives_each_scan_whole_with_its_times(count, width_deg, duration_s, period_s):
    rng, messages, sent = np.random.default_rng(900), [], []
    for turn in range(3):
        points_m, times_s = sweep(rng, width_deg, duration_s)
        sent.append((start_ns := START + round(turn * period_s * 1e9), points_m))
        for rows in np.array_split(np.arange(len(times_s)), count):
            stamp_ns = start_ns + round(times_s[rows[0]] * 1e9)
            messages.append(
                (stamp_ns, encode.cloud(stamp_ns, "lidar", points_m[rows], times_s[rows] - times_s[rows[0]]))
            )
    for (stamp_ns, scan), (start_ns, points_m) in zip(joined(messages), sent, strict=True):
        assert stamp_ns == start_ns
        assert np.allclose(scan.points_m, points_m, atol=1e-5)
        assert np.allclose(scan.times_s, times_s, atol=2e-6)


def test_sectors_with_no_point_times_have_their_stamps_and_an_empty_one_ends_no_scan():
    points_m, _ = sweep(np.random.default_rng(900), 10, 0.1)
    parts = [points_m[:640], points_m[640:1280], points_m[:0], points_m[1280:]]
    stamps_ns = [START + n * 10**7 for n in range(4)]
    ((_, scan),) = joined([(ns, encode.cloud(ns, "lidar", part)) for ns, part in zip(stamps_ns, parts, strict=True)])
    assert scan.times_s.tolist() == np.repeat([0, 0.01, 0.03], 640).tolist()


def test_whole_scans_of_a_target_that_crosses_the_field_stay_apart():
    rng, stamps_ns = np.random.default_rng(900), [START + n * 10**7 for n in range(30)]
    messages = [
        (ns, encode.cloud(ns, "lidar", sweep(rng, 10, 0)[0] + (0, 0.2 * n, 0))) for n, ns in enumerate(stamps_ns)
    ]
    assert [stamp_ns for stamp_ns, _ in joined(messages)] == stamps_ns
