"""The files are read by ccsds-ndm-py, and compared with the simulator's own inertial states."""

import shutil
from datetime import datetime, timezone

import numpy as np
import pytest
from ccsds_ndm import Aem, Oem
from rclpy.serialization import serialize_message
from scipy.spatial.transform import Rotation
from sgp4.api import Satrec, jday

from relnav import Estimate, load_scenario, read_run
from relnav._scenario import dumped, target_of
from relnav_analysis.export.ephemeris import ephemeris
from relnav_analysis.metrics import run_errors
from relnav_analysis.run_folder import RunWriter, claim
from relnav_analysis.tabulator import Tabulator
from relnav_dynamics.chaser import Fix
from relnav_filter.estimate import status_values
from relnav_ros import topics
from relnav_ros.messages import encode
from relnav_sim_bridge.flight import Flight

from support import DATA, refusal, relnav

SIGMAS = np.repeat([0.02, 1e-3, 0.01, 1e-3], 3)
TLE = (
    "1 99999U 02009A   26079.50000460  .00000000  00000-0  00000-0 0  999",
    "2 99999  98.4300  10.0000 0001200  90.0000 270.0000 14.37500000    1",
)


def inertial_truth(flight, t):
    """Give the sample, the centre of mass's state, the attitude and the rate. The last three are as integrated."""
    sample = flight.sample(np.array([t]))
    state = flight._state.copy()
    return sample, state[:6] + state[6:12], Rotation.from_quat(state[12:16]), state[16:19]


def written(folder, chaser_sigmas, *, noise=1.0, seconds=200, silent=(), lost=(), **changes):
    """Make a run whose estimates and odometry have white errors of the sigmas that they state."""
    scenario = load_scenario("field", {"seed": 900, **changes})
    target, rng = target_of(scenario), np.random.default_rng(900)
    flight, truths = Flight(scenario, target), []
    centre = dict(zip(("com_x_m", "com_y_m", "com_z_m"), flight.centre_of_mass_m, strict=True))
    centre |= {f"sd_{name}": 0.0 for name in centre}
    claim(folder, dumped(scenario), overwrite=False)
    with RunWriter(folder, target) as writer:
        tables = Tabulator(writer, target, scenario.camera)
        for t in range(seconds):
            stamp_ns = (round(flight.start.timestamp()) + t) * 10**9
            sample, *truth = inertial_truth(flight, t)
            own = sample.chaser[0] + np.repeat(chaser_sigmas, 3) * rng.normal(size=6)
            odometry = encode.fix(stamp_ns, Fix(own, (0.5, 0.5, 0.5, 0.5)))
            odometry.pose.covariance[[0, 7, 14]], odometry.twist.covariance[[0, 7, 14]] = np.square(chaser_sigmas)
            if t not in silent:
                tables.add(topics.CHASER, serialize_message(odometry))
            error, true = noise * SIGMAS * rng.normal(size=12), sample.relative[0]
            q = (Rotation.from_rotvec(error[6:9]) * Rotation.from_quat(true[6:10])).as_quat()
            state = np.r_[true[:6] + error[:6], q, true[10:] + error[9:]]
            estimate = Estimate(t, "tracking", state, np.diag(SIGMAS**2), figures=centre)
            if t in lost:
                estimate = Estimate(t, "lost", None, None)
            else:
                truths.append(truth)
            tables.add(topics.STATUS, serialize_message(encode.diagnostics(stamp_ns, status_values(estimate))))
    states, attitudes, rates = zip(*truths, strict=True)
    return np.array(states), Rotation.concatenate(attitudes), np.array(rates)


def read_back(folder):
    """Give the states and their covariances in metres, the attitudes, and the rates in radians."""
    orbit = [segment.data for segment in Oem.from_file(str(folder / "estimate.oem")).segments]
    turning = np.vstack([s.data.attitude_states_numpy for s in Aem.from_file(str(folder / "estimate.aem")).segments])
    states = 1e3 * np.vstack([data.state_vector_numpy for data in orbit])
    covariances = 1e6 * np.vstack([data.covariance_matrix_numpy for data in orbit])
    return states, covariances, Rotation.from_quat(turning[:, :4]), np.radians(turning[:, 4:])


def test_exact_estimates_give_the_truth_back_in_a_segment_for_each_stretch(tmp_path):
    name = tmp_path / "craft.yaml"
    name.write_text('name: "Sat\\u00e9lite\\nMETA_STOP"\nboxes: [{centre_m: [0, 0, 0], size_m: [4, 4, 9]}]')
    changes = {"target": str(name), "truth.inertia_kg_m2": np.diag([3e3, 4e3, 5e3]).tolist()}
    changes["truth.centre_of_mass_m"] = [1, 0, 2]
    truth = written(tmp_path / "run", (0, 0), noise=0, seconds=30, silent=range(5, 20), lost=(0, 9), **changes)
    assert "--chaser-sigma" in relnav("export", tmp_path / "run").stderr
    assert "COVARIANCE_START" not in (tmp_path / "run/estimate.oem").read_text()
    relnav("export", tmp_path / "run", "--chaser-sigma", 0, 0, "--object-id", "2002-009A")
    states, _, attitudes, rates = read_back(tmp_path / "run")
    assert states[:, :3] == pytest.approx(truth[0][:, :3], abs=1e-3, rel=0)
    assert states[:, 3:] == pytest.approx(truth[0][:, 3:], abs=1e-4, rel=0)
    assert (attitudes * truth[1].inv()).magnitude().max() < 1e-7
    assert rates == pytest.approx(truth[2], abs=1e-8)
    first, second = (segment.metadata for segment in Oem.from_file(str(tmp_path / "run/estimate.oem")).segments)
    assert (first.object_name, first.object_id) == ("Satelite META_STOP", "2002-009A")
    assert (first.ref_frame, first.time_system) == ("EME2000", "UTC")
    assert [first.start_time, second.start_time] == ["2026-03-20T12:00:01.000000", "2026-03-20T12:00:10.000000"]
    relnav("export", tmp_path / "run", "--aem-version", "1.0")
    older = (tmp_path / "run/estimate.aem").read_text().splitlines()
    assert {"CCSDS_AEM_VERS = 1.0", "ATTITUDE_DIR = A2B", "QUATERNION_TYPE = LAST"} <= set(older)
    assert list(map(float, older[-2].split()[1:])) == pytest.approx(attitudes[-1].as_quat())


@pytest.mark.parametrize("chaser_sigmas", [(1e-4, 1e-6), (10, 0.01)], ids=["the estimate's", "the chaser's"])
def test_the_covariance_holds_the_errors_whichever_is_larger(tmp_path, chaser_sigmas):
    truth = written(tmp_path, chaser_sigmas, **{"truth.centre_of_mass_m": [2, 1, -1]})
    relnav("export", tmp_path)
    states, covariances, *_ = read_back(tmp_path)
    errors = states - truth[0]
    nees = np.einsum("ni,nij,nj->n", errors, np.linalg.inv(covariances), errors) / 6
    assert 0.85 < nees.mean() < 1.15


def test_the_covariance_grows_while_the_odometry_is_silent(tmp_path):
    written(tmp_path, (1, 0.1), seconds=41, silent=range(1, 41))
    sigmas_m = np.sqrt(ephemeris(read_run(tmp_path)).covariances[-1].diagonal()[:3])
    assert sigmas_m == pytest.approx([np.hypot(1, 40 * 0.1)] * 3, rel=0.01)


def test_a_tles_orbit_is_labelled_teme_and_is_where_sgp4_has_it_at_that_epoch(tmp_path):
    tle = [line + str(sum(int(c) if c.isdigit() else c == "-" for c in line) % 10) for line in TLE]
    written(tmp_path, (1e-3, 1e-6), seconds=2, **{"orbit.tle": tle, "orbit.epoch": None})
    relnav("export", tmp_path)
    (segment,) = Oem.from_file(str(tmp_path / "estimate.oem")).segments
    assert (segment.metadata.ref_frame, segment.metadata.ref_frame_epoch) == ("TEME", segment.metadata.start_time)
    epoch = datetime.fromisoformat(segment.metadata.start_time).replace(tzinfo=timezone.utc)
    _, chaser_km, _ = Satrec.twoline2rv(*tle).sgp4(*jday(*epoch.timetuple()[:6]))
    assert np.linalg.norm(segment.data.state_vector_numpy[0, :3] - chaser_km) == pytest.approx(0.03117, abs=1e-4)


@pytest.mark.xdist_group("live")
def test_a_run_of_the_graph_and_its_bag_give_the_truth_to_within_the_estimates_error(live_run, tmp_path):
    relnav("export", live_run, "--out", tmp_path / "folder")
    relnav("export", live_run / "bag", "--chaser-sigma", 0, 0, "--out", tmp_path / "bag")
    states, covariances, attitudes, _ = read_back(tmp_path / "folder")
    assert read_back(tmp_path / "bag")[0] == pytest.approx(states, rel=0, abs=1e-5)
    scenario = load_scenario(live_run / "scenario.yaml")
    flight, run = Flight(scenario, target_of(scenario)), read_run(live_run)
    _, centre, attitude, _ = inertial_truth(flight, 30)
    origin_m, _, turn_rad, _ = np.linalg.norm(run_errors(run)[-1].reshape(4, 3), axis=1)
    centre_m = np.linalg.norm([run.estimate[f"com_{axis}_m"][-1] for axis in "xyz"] - flight.centre_of_mass_m)
    assert np.linalg.norm(states[-1, :3] - centre[:3]) == pytest.approx(centre_m, abs=origin_m + 1e-3)
    assert (np.abs(states[-1] - centre) < 3 * np.sqrt(covariances[-1].diagonal())).all()
    assert (attitudes[-1] * attitude.inv()).magnitude() == pytest.approx(turn_rad, rel=1e-3)


def test_what_cannot_be_exported_gets_one_line(tmp_path):
    written(tmp_path / "bench", (0, 0), seconds=2, orbit=None, perturbations=[])
    assert "has no orbit to export" in refusal("export", tmp_path / "bench")
    released = shutil.copytree(DATA / "release_0_1/run", tmp_path / "released")
    assert "has no chaser/odometry" in relnav("export", released).stderr
    (released / "estimate.aem").write_text("CCSDS_AEM_VERS = 2.0\n")
    assert "is not an ephemeris from relnav" in refusal("export", released)
