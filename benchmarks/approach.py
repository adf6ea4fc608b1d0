"""The phases of an approach, on `field`'s rig: from a spot among the stars to two metres."""

import time
from itertools import pairwise

import numpy as np
from common import report
from scipy.spatial.transform import Rotation

from relnav import Navigator, Simulation, load_scenario, simulate
from relnav_analysis.metrics import state_errors
from relnav_dynamics import hill
from relnav_dynamics.orbit import lvlh_axes

SEEDS = range(1, 11)
DARK = {"truth.dark_spans_s": [[0, 1e5]]}
DEFECTS = {"truth.image.hot_pixels": 200, "truth.image.cosmic_rays": 3}
CAMERA_ALONE = {"lidar.enabled": False, **DEFECTS}
THERE_AND_BACK = (
    *((1000, (0, -200, -40)), (1100, (0, -20, -50)), (1160, (0, 0, -14)), (1190, (0, 0, -4.65))),
    *((1200, (0, 0, -4.65)), (1230, (0, 0, -20)), (1310, (0, -170, -110)), (1480, (0, -490, -100))),
)
"""Times, and where the target is to be then. The nearest is 3 m from the radar antenna, on a flat spin's axis."""


def at(range_m, seed, duration_s, changes=()):
    placed = {"truth.position_m": [0, -range_m, 0], "truth.velocity_m_s": None}
    return load_scenario("field", {"seed": seed, "duration_s": duration_s, **placed, **dict(changes)})


class Flown:
    """A row for each second."""

    def __init__(self, scenario, readings=None):
        navigator, self.estimates, truths, self.frame_s = Navigator(scenario), [], [], []
        for reading in readings or simulate(scenario):
            begun = time.thread_time()
            if reading.odometry is not None:
                navigator.add_odometry(reading.t, reading.odometry, reading.attitude_covariance)
            navigator.add_thrust(reading.t, reading.thrust_m_s2)
            if reading.cloud is not None:
                navigator.add_cloud(reading.t, reading.cloud, reading.cloud_times_s)
            if reading.image is not None:
                navigator.add_image(reading.t, reading.image)
            self.estimates.append(navigator.estimate(reading.t))
            self.frame_s.append(time.thread_time() - begun)
            truths.append(reading.truth)
        self.truths = np.array(truths)
        self.phases = np.array([each.phase for each in self.estimates])
        self.ranges_m = np.linalg.norm(self.truths[:, :3], axis=1)
        self.positions_m, self.sigmas_m = np.full((2, len(truths), 3), np.nan)
        self.z_squared, self.misleads = np.full(len(truths), np.nan), np.zeros(len(truths), bool)
        for k in np.flatnonzero(self.phases != "none"):
            self._score(k, self.estimates[k])
        self.errors_m = self.positions_m - self.truths[:, :3]
        self.range_errors = np.linalg.norm(self.positions_m, axis=1) / self.ranges_m - 1

    def _score(self, k, estimate):
        self.positions_m[k], covariance = estimate.translation[:3], estimate.translation_covariance[:3, :3]
        self.sigmas_m[k], error_m = np.sqrt(covariance.diagonal()), self.positions_m[k] - self.truths[k, :3]
        z = error_m / self.sigmas_m[k]
        if estimate.state is None:
            self.z_squared[k] = error_m @ np.linalg.solve(covariance, error_m) / 3
        else:
            self.z_squared[k] = np.mean(z**2)
            z = np.append(z, state_errors(self.truths[k : k + 1], estimate.state[None])[0, 6:9] / estimate.sigmas[6:9])
        self.misleads[k] = np.abs(z).max() > 5

    def first_s(self, *phases):
        return next((each.t for each in self.estimates if each.phase in phases), np.inf)

    def largest_jump(self):
        """Give how far the error moves at a change of phase, in the wider of the two sigmas."""
        changes = [k for k, pair in enumerate(pairwise(self.phases)) if pair[0] != pair[1] and "none" not in pair]
        jumps = [np.diff(self.errors_m[k : k + 2], axis=0) / self.sigmas_m[k : k + 2].max(axis=0) for k in changes]
        return np.abs(jumps).max(initial=0)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def _listed(times_s):
    return ", ".join(f"{t:.0f}" for t in sorted(times_s)) + " s"


def _row(work, flights, text, target, met):
    """Add the consistency, pooled over the flights."""
    phases, z_squared, misleads = (
        np.concatenate([getattr(each, name) for each in flights]) for name in ("phases", "z_squared", "misleads")
    )
    means = {phase: z_squared[phases == phase].mean() for phase in sorted(set(phases) - {"none"})}
    text += "; z² " + ", ".join(f"{mean:.2f} in {phase} ({sum(phases == phase)} s)" for phase, mean in means.items())
    met = met and all(0.2 <= mean <= 2.5 for mean in means.values()) and misleads.mean() <= 0.01
    report(f"{work}; {len(flights)} seeds", f"{text}; {misleads.mean():.2%} mislead", f"{target}; z² 0.2 to 2.5", met)
    return flights


def angles_alone(_, seeds=SEEDS):
    burns = [{"at_s": at_s, "delta_v_m_s": [0, 0, m_s]} for at_s, m_s in ((600, 0.15), (4500, -0.15))]
    changes = CAMERA_ALONE | {"camera.rate_hz": 0.1, "truth.burns": burns}
    flights = [Flown(at(5000, seed, 6010, changes)) for seed in seeds]
    frames = max(each.first_s("bearing") for each in flights) / 10 + 1
    error = rms([each.range_errors[-1] for each in flights])
    text = f"`bearing` by frame {frames:.0f}; after an orbit the range is {error:.1%} wrong"
    return _row("5 km, the camera alone at 0.1 Hz", flights, text, "12 frames; 5 %", frames <= 12 and error <= 0.05)


def apparent_size(_, seeds=SEEDS):
    for sky, changes in (("among stars", {}), ("under a black sky", {"truth.sun_phase_deg": 45})):
        flights = [Flown(at(1500, seed, 60, CAMERA_ALONE | changes)) for seed in seeds]
        first_s = max(each.first_s("bearing") for each in flights)
        errors = [rms(each.range_errors[30:]) for each in flights]
        eclipsed = sum(estimate.eclipse for each in flights for estimate in each.estimates)
        text = f"`bearing` by {first_s:.0f} s; {eclipsed} s of eclipse; "
        text += f"from 30 s the range is {rms(errors):.0%} wrong, and {max(errors):.0%} in the worst seed"
        met = first_s <= 30 and max(errors) <= 0.5 and not eclipsed
        _row(f"1.5 km, the camera alone, {sky}", flights, text, "30 s; 50 %; none", met)


def few_returns(_, seeds=SEEDS):
    for light, changes, most_m in (("lit", {}, 5), ("dark", DARK, 8)):
        flights = [Flown(at(500, seed, 140, changes)) for seed in seeds]
        first_s = max(each.first_s("position", "pose") for each in flights)
        errors_m = [rms(np.linalg.norm(each.errors_m[120:], axis=1)) for each in flights]
        text = f"`position` by {first_s:.0f} s; from 120 s, {rms(errors_m):.1f} m, and at worst {max(errors_m):.1f} m"
        _row(f"500 m, {light}", flights, text, f"10 s; {most_m} m", first_s <= 10 and rms(errors_m) <= most_m)


def dark_at_200_m(_, seeds=SEEDS):
    flights = [Flown(at(200, seed, 100, DARK)) for seed in seeds]
    first_s, posed_s = max(each.first_s("position") for each in flights), [each.first_s("pose") for each in flights]
    text = f"`position` by {first_s:.0f} s; a pose at {_listed(posed_s)}"
    return _row("200 m, dark", flights, text, "5 s; 90 s", first_s <= 5 and max(posed_s) <= 90)


def scripted(scenario, waypoints):
    """Yield the readings of a chaser that burns toward each waypoint in turn. The script knows the truth."""
    simulation, n = Simulation(scenario), hill.mean_motion(scenario.orbit.semi_major_axis_m)
    mass_kg, most_n = scenario.chaser.mass_kg, scenario.chaser.max_force_n
    for due_t, place_m in waypoints:
        while (reading := simulation.reading).t < due_t:
            yield reading
            force_n, ahead = np.zeros(3), hill.transition(n, max(due_t - reading.t, 5))
            wanted_m_s = np.linalg.solve(ahead[:3, 3:], place_m - ahead[:3, :3] @ reading.truth[:3])
            change_m_s = reading.truth[3:6] - wanted_m_s
            if reading.odometry is not None and np.linalg.norm(change_m_s) > 0.02 and due_t - reading.t > 5:
                R_lvlh_body = (
                    lvlh_axes(reading.odometry[None, :6])[0].T @ Rotation.from_quat(reading.odometry[6:]).as_matrix()
                )
                force_n = mass_kg * change_m_s @ R_lvlh_body
            simulation.step(force_n / max(np.linalg.norm(force_n) / most_n, 1))


def there_and_back(_, seeds=SEEDS):
    flights = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        spin = {"rpy_rad": [np.pi, 0, rng.uniform(0, 2 * np.pi)], "rate_rad_s": [0, 0, np.radians(rng.uniform(1, 3))]}
        truth = {"pointing": "target", "far_range_m": 200, "lidar": {"reach_m": 800}, **spin}
        scenario = at(3000, seed, THERE_AND_BACK[-1][0], {"truth": truth, **DEFECTS})
        flights.append(Flown(scenario, scripted(scenario, THERE_AND_BACK)))
    gaps = sum(np.count_nonzero(each.phases[(each.phases != "none").argmax() :] == "none") for each in flights)
    jump, nearest_m = max(each.largest_jump() for each in flights), max(each.ranges_m.min() for each in flights)
    text = f"{gaps} s without a translation; jumps of at most {jump:.1f} sigma; to {nearest_m:.1f} m from the origin"
    return _row("3 km to 3 m and out to 500 m", flights, text, "None; 4 sigma", not gaps and jump <= 4)


def beside_the_adapter(seed, duration_s, changes=()):
    """The chaser is 2 m from the launch adapter, on its axis, about which the craft turns at a degree a second."""
    truth = {"rpy_rad": [np.random.default_rng(seed).uniform(0, 2 * np.pi), 0, np.pi / 2], "rate_rad_s": [0.017, 0, 0]}
    return at(6.35, seed, duration_s, {"truth": truth | {"sun_phase_deg": 45}, **dict(changes)})


def cold_start_up_close(_, seeds=SEEDS):
    for light, changes in (("lit", {}), ("dark", DARK)):
        flights = [Flown(beside_the_adapter(seed, 30, changes)) for seed in seeds]
        first_s, posed_s = max(each.first_s("position") for each in flights), [each.first_s("pose") for each in flights]
        wrong = sum(each.misleads[each.phases == "pose"].any() for each in flights)
        text = f"`position` by {first_s:.0f} s; a pose at {_listed(posed_s)}; {wrong} wrong"
        met = first_s <= 10 and np.mean(np.isfinite(posed_s)) >= 0.8 and not wrong
        _row(f"2 m from the launch adapter, {light}", flights, text, "10 s; 30 s in 80 %; none", met)


def empty_sky(_, seeds=SEEDS):
    """The target is behind the chaser."""
    changes = {"camera.rate_hz": 0.1, "lidar.rate_hz": 0.1, **DEFECTS}
    tracked = sum((Flown(at(-5000, seed, 6010, changes)).phases != "none").any() for seed in seeds)
    report(f"An empty sky for an orbit, at 0.1 Hz; {len(seeds)} seeds", f"{tracked} have a track", "None", not tracked)


def far_frame(_):
    far_ms, near_ms = (1e3 * np.median(Flown(at(range_m, 1, 70)).frame_s[30:]) for range_m in (1500, 31))
    text = f"{far_ms:.1f} ms against {near_ms:.1f} ms"
    report("A frame and its cloud at 1.5 km, beside a tracked one at 31 m", text, "No slower", far_ms <= near_ms)
