"""Sensors and clocks are drawn at random; a message's item is its true time."""

import numpy as np
import pytest

from relnav_ros.timeline import Timeline

S = 10**9
START_S, FAULT_S, END_S = 1_790_000_000, 20, 60
SEEDS = range(6)


def sensors(rng, names=("camera", "lidar", "imu")):
    """(arrival, stream, true time) in seconds."""
    messages = []
    for name in names[: rng.integers(1, len(names) + 1)] if len(names) > 2 else names:
        rate_hz, latency_s = rng.choice([1, 1.25, 5, 20]), rng.uniform(0, 0.2)
        times = np.arange(rng.uniform(0, 1 / rate_hz), END_S, 1 / rate_hz)
        messages += [(t + latency_s + rng.uniform(0, 0.01), name, t) for t in times]
    return sorted(messages)


class Live:
    """Plays messages, polling ten times a second as the node does."""

    def __init__(self, messages, stamp=lambda name, t: t, arrival=lambda a: a, clock=lambda a: a, live=True):
        self.placed, self.statuses, self.faults, self.dropped, self.restarts = [], [], [], 0, 0
        self.timeline = timeline = Timeline("camera", {}, self.note, self.restart if live else None)
        events = [(arrival(a), name, t) for a, name, t in messages]
        events += [(now, "", 0) for now in np.arange(0, events[-1][0], 0.1)]
        for now, name, t in sorted(events):
            clock_ns = round(clock(now) * S)
            if name:
                placed = timeline.place(name, START_S * S + round(stamp(name, t) * S), clock_ns, (name, t))
            else:
                placed = timeline.release(clock_ns)
            self.placed += [(now, *item, time_ns / S - START_S) for time_ns, item in placed]
            self.statuses += [(now, second_ns // S - START_S) for second_ns in timeline.due(clock_ns, S)]

    def note(self, fault, dropped):
        self.faults.append(fault)
        self.dropped += dropped

    def restart(self):
        self.restarts += 1

    def assert_one_status_a_second(self, least=7):
        times = np.array([now for now, _ in self.statuses])
        counts = [((times > start) & (times <= start + 10)).sum() for start in range(5, int(times[-1]) - 10)]
        assert least <= min(counts) <= max(counts) <= 13

    def assert_in_use_from(self, true_s, messages, within_s=0.25):
        """Every message from then on is placed, on one clock, and its second is published soon after."""
        late = [row for row in self.placed if row[2] >= true_s]
        assert len(late) == sum(t >= true_s for *_, t in messages)
        assert np.ptp([placed - t for *_, t, placed in late]) <= within_s
        for now, *_, placed in late[:: len(late) // 10]:
            soon = [second for at, second in self.statuses if now <= at < now + 5]
            assert now > self.statuses[-1][0] - 5 or any(placed <= second < placed + 3 for second in soon)


@pytest.mark.parametrize("seed", SEEDS)
def test_stamps_that_are_right_but_late_are_left_as_they_are(seed):
    run = Live(messages := sensors(np.random.default_rng(seed)))
    run.assert_in_use_from(0, messages, within_s=1e-6)
    assert (run.faults, run.restarts) == ([], 0)
    assert set(np.diff([second for _, second in run.statuses])) == {1}


@pytest.mark.parametrize("by_s", [5, -5, 1000, -1e6])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_spike_costs_one_message(seed, by_s):
    messages = sensors(rng := np.random.default_rng(seed))
    _, *odd = messages[rng.choice([0, 1, 2, len(messages) // 2])]
    run = Live(messages, lambda name, t: t + by_s * ([name, t] == odd))
    assert (run.dropped, run.restarts) == (1, 0)
    run.assert_in_use_from(0, [m for m in messages if list(m[1:]) != odd], within_s=1e-6)
    run.assert_one_status_a_second()


def test_a_sensor_that_has_missed_a_message_is_still_awaited():
    messages = [(t + 0.05, "camera", t) for t in range(20)] + [(t + 0.3, "lidar", t) for t in range(20) if t != 8]
    published_s = {second: now for now, second in Live(sorted(messages)).statuses}
    assert [published_s[t] - t for t in range(9, 19)] == pytest.approx([0.3] * 10)


@pytest.mark.parametrize("live", [True, False])
@pytest.mark.parametrize(("by_s", "within_s"), [(37, 1e-6), (-18, 1e-6), (4280 - START_S, 0.25), (-7.3, 0.25)])
@pytest.mark.parametrize("from_s", [0, FAULT_S])
@pytest.mark.parametrize("seed", range(2))
def test_a_sensor_on_another_clock_is_found_and_loses_nothing(seed, from_s, by_s, within_s, live):
    messages = sensors(np.random.default_rng(seed), ("camera", "lidar"))
    run = Live(messages, lambda name, t: t + by_s * (name == "lidar" and t >= from_s), live=live)
    run.assert_in_use_from(0, messages, within_s)
    assert run.timeline.found_ns("lidar") / S == pytest.approx(-by_s, abs=within_s)
    assert [fault.partition(";")[0] for fault in run.faults] == ["lidar: its stamps are on another clock"]
    run.assert_one_status_a_second()


@pytest.mark.parametrize("by_s", [-FAULT_S, 300, -1e8])
@pytest.mark.parametrize("seed", SEEDS)
def test_when_every_clock_steps_live_time_follows_and_recorded_time_goes_on(seed, by_s):
    messages = sensors(np.random.default_rng(seed))
    live, recorded = (Live(messages, lambda _, t: t + by_s * (t >= FAULT_S), live=way) for way in (True, False))
    live.assert_in_use_from(FAULT_S + 5, messages, within_s=1e-6)
    live.assert_one_status_a_second()
    assert (live.restarts, live.statuses[-1][1]) == (1, pytest.approx(END_S + by_s, abs=2))
    recorded.assert_in_use_from(0, messages)


@pytest.mark.parametrize(("speed", "pause_s"), [(1, 3), (1, 30), (0.5, 0), (0.25, 0), (0.5, 15)])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_paused_or_slow_bag_is_followed(seed, speed, pause_s):
    messages = sensors(np.random.default_rng(seed))
    run = Live(messages, arrival=lambda a: a / speed + pause_s * (a > FAULT_S))
    assert (run.faults, run.restarts) == ([], 0)
    assert [placed for *_, placed in run.placed] == pytest.approx([t for *_, t, _ in run.placed], abs=1e-6)
    assert len(run.placed) == len(messages)
    assert run.statuses[-1][1] == pytest.approx(END_S, abs=2)
    run.assert_one_status_a_second(least=int(7 * speed))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_clock_that_starts_after_the_sensors_floods_nothing(seed):
    messages = sensors(rng := np.random.default_rng(seed))
    first_s = rng.choice([0.5, 4, FAULT_S])
    run = Live(messages, clock=lambda now: (now > first_s) * (START_S + now))
    run.assert_in_use_from(0, messages, within_s=1e-6)
    run.assert_one_status_a_second()


@pytest.mark.parametrize("kind", ["stuck", "zero", "noise"])
@pytest.mark.parametrize("seed", SEEDS)
def test_after_ten_seconds_of_useless_stamps_good_data_is_used_within_five(seed, kind):
    messages = sensors(rng := np.random.default_rng(seed))
    bad = {"stuck": lambda: FAULT_S, "zero": lambda: -START_S, "noise": lambda: rng.uniform(-1e4, 1e4)}[kind]
    run = Live(messages, lambda name, t: bad() if name == "camera" and 0 < t - FAULT_S < 10 else t)
    run.assert_in_use_from(FAULT_S + 15, messages, within_s=1e-6)
    run.assert_one_status_a_second()


@pytest.mark.parametrize("speed", [10, 1e6])
def test_a_bag_that_was_logged_faster_than_it_happened_keeps_its_stamps_and_its_gap(speed):
    times = [*range(20), *range(140, 160)]
    timeline = Timeline("camera", {}, lambda *fault: pytest.fail(str(fault)))
    placed = [
        placed
        for n, t in enumerate(times)
        for name in ("lidar", "camera")
        for placed in timeline.place(name, (START_S + t) * S, round(n * S / speed), t)
    ]
    assert sorted(placed + timeline.close()) == [((START_S + t) * S, t) for t in times for _ in range(2)]
