"""The target's orbit and attitude in the inertial frame, from its estimate in `lvlh` and the chaser's own orbit."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_analysis.experiment import Experiment
from relnav_analysis.export.chaser import Orbits, carried_to, lvlh_rates
from relnav_analysis.review.events import stretches
from relnav_analysis.run_folder import (
    CHASER,
    STATE,
    Run,
    aligned,
    chaser_covariances,
    is_simulated,
    optional_table,
    read_experiment,
)
from relnav_dynamics.orbit import EARTH_RADIUS_M, lvlh_axes
from relnav_filter.states import centre_of_mass
from relnav_geometry.target import Target, load_target
from relnav_io.arrays import Array
from relnav_io.errors import InputError

_UTC_STAMPS_S = (datetime(1971, 1, 1, tzinfo=timezone.utc).timestamp(), 2.0**32)
"""Other stamps count from a boot or from the start of a recording."""
_OLDEST_ELEMENTS = timedelta(days=1)
"""Stated elements that are flown for longer than this, with no drag, are kilometres off."""


@dataclass(frozen=True, eq=False)
class Ephemeris:
    """A row for each estimate that has a pose."""

    name: str
    frame: str
    frame_epoch: datetime | None
    epochs: list[datetime]
    segments: list[slice]
    """The rows of each stretch that has no gap."""
    states: Array
    """The position and the velocity of the centre of mass."""
    covariances: Array | None
    """None if the chaser's own is unknown, since that is most of it."""
    q_inertial_target: Array
    rates_rad_s: Array
    """Relative to inertial space, in the axes of `target`."""
    has_odometry: bool


def _time_zero(run: Run, scenario: Experiment) -> datetime:
    """Give the UTC of t = 0: by the stamps, or else by the scenario."""
    first_t = float(run.estimate["t"][0])
    stamp_s = float(run.estimate.get("stamp", run.estimate["t"])[0])
    if _UTC_STAMPS_S[0] <= stamp_s < _UTC_STAMPS_S[1]:
        return datetime.fromtimestamp(stamp_s - first_t, timezone.utc)
    if scenario.orbit and (scenario.orbit.epoch or scenario.orbit.tle or "stamp" not in run.estimate):
        return scenario.orbit.start
    raise InputError(f"{run.folder}: its stamps are not UTC; navigate it again with orbit.epoch, the UTC of t = 0")


def _odometry(run: Run) -> Orbits | None:
    """On a test bench the odometry is not of an orbit, and is left out."""
    table = optional_table(run.folder / "chaser.csv", CHASER)
    t = np.unique(table["t"])
    states = aligned(table, CHASER[1:7], t)
    in_orbit = np.linalg.norm(states[:, :3], axis=1) > EARTH_RADIUS_M
    covariances = chaser_covariances(table, t)
    if is_simulated(run.folder):  # its zeros are exact, where ROS's say that nothing is known
        covariances = np.nan_to_num(covariances)
    return Orbits(t[in_orbit], states[in_orbit], covariances[in_orbit]) if in_orbit.any() else None


def _stated_orbit(run: Run, scenario: Experiment, time_zero: datetime) -> Orbits:
    if scenario.orbit is None:
        raise InputError(f"{run.folder}: has no orbit to export; that takes chaser/odometry, or the scenario's orbit")
    start, began = scenario.orbit.start, time_zero + timedelta(seconds=float(run.estimate["t"][0]))
    if abs(start - began) > _OLDEST_ELEMENTS:
        raise InputError(
            f"{run.folder}: its orbit is of {start:%Y-%m-%d} and its stamps of {began:%Y-%m-%d}; "
            "navigate it again with chaser/odometry, or with the orbit and the orbit.epoch of that day"
        )
    t = np.array([(start - time_zero).total_seconds()])
    return Orbits(t, scenario.orbit.initial_state()[None], np.full((1, 6, 6), np.nan))


def _centres_of_mass(run: Run, t: Array, target: Target) -> tuple[Array, Array]:
    """Give it in `target` with its sigmas: as estimated, or else as the target's file states it."""
    scale = np.nan_to_num(aligned(run.estimate, ["target_scale"], t), nan=1.0)
    centres_m = aligned(run.estimate, centre_of_mass.LABELS, t)
    sigmas_m = aligned(run.estimate, [f"sd_{label}" for label in centre_of_mass.LABELS], t)
    return (
        np.where(np.isnan(centres_m), scale * target.centre_of_mass_m, centres_m),
        np.where(np.isnan(sigmas_m), scale * target.centre_of_mass_sigma_m, sigmas_m),
    )


def _crossing(vectors: Array) -> Array:
    """Give the matrices [v] for which [v] w = v x w."""
    return np.cross(np.eye(3), vectors[:, None])


def _of_the_centre(states: Array, covariances: Array, centres_m: Array, sigmas_m: Array) -> tuple[Array, Array]:
    """Give the centre of mass's position and velocity in `lvlh`, p + R c and v + R (w x c), and their covariance.

    A run does not record how the error of c goes with the state's. Twice the sum of the two covariances holds for any
    correlation, as in covariance intersection.
    """
    R_lvlh_target = Rotation.from_quat(states[:, 6:10]).as_matrix()
    by_centre = np.concatenate([R_lvlh_target, R_lvlh_target @ _crossing(states[:, 10:])], axis=1)
    offsets = np.einsum("nij,nj->ni", by_centre, centres_m)
    by_state = np.tile(np.eye(6, 12), (len(states), 1, 1))
    by_state[:, :3, 6:9] = -_crossing(offsets[:, :3])
    by_state[:, 3:, 6:9] = -_crossing(offsets[:, 3:])
    by_state[:, 3:, 9:] = -R_lvlh_target @ _crossing(centres_m)
    total = by_state @ covariances @ by_state.transpose(0, 2, 1)
    if sigmas_m.any():
        total = 2 * (total + (by_centre * sigmas_m[:, None] ** 2) @ by_centre.transpose(0, 2, 1))
    return states[:, :6] + offsets, total


def _into_inertial(R_inertial_lvlh: Array, lvlh_rates_rad_s: Array) -> Array:
    """Give the 6 x 6 maps of a position and a velocity in `lvlh`: A r, and A (v + W x r) since that frame turns."""
    return np.block(
        [
            [R_inertial_lvlh, np.zeros_like(R_inertial_lvlh)],
            [R_inertial_lvlh @ _crossing(lvlh_rates_rad_s), R_inertial_lvlh],
        ]
    )


def ephemeris(run: Run, frame: str | None = None, chaser_sigmas: tuple[float, float] | None = None) -> Ephemeris:
    """`frame` names the frame that the chaser's orbit is in. `chaser_sigmas` replace that orbit's stated covariance."""
    posed = np.isfinite(run.estimate["x"])
    if not posed.any():
        raise InputError(f"{run.folder}: has no pose to export; its report says why")
    scenario = read_experiment(run.folder)
    target = load_target(scenario.target)
    t = run.estimate["t"][posed]
    time_zero = _time_zero(run, scenario)
    odometry = _odometry(run)
    fixes = odometry or _stated_orbit(run, scenario, time_zero)
    if chaser_sigmas:
        stated = np.diag(np.repeat(np.square(chaser_sigmas), 3))
        fixes = replace(fixes, covariances=np.broadcast_to(stated, fixes.covariances.shape))
    chaser = carried_to(fixes, t, j2=scenario.j2)
    R_inertial_lvlh = lvlh_axes(chaser.states)
    turning_rad_s = lvlh_rates(chaser.states, j2=scenario.j2)

    states = aligned(run.estimate, STATE, t)
    relative, covariances = _of_the_centre(states, run.covariance[posed], *_centres_of_mass(run, t, target))
    into_inertial = _into_inertial(R_inertial_lvlh, turning_rad_s)
    covariances = chaser.covariances + into_inertial @ covariances @ into_inertial.transpose(0, 2, 1)
    attitude = Rotation.from_quat(states[:, 6:10])

    frame = frame or ("TEME" if scenario.orbit and scenario.orbit.tle else "EME2000")
    epochs = [time_zero + timedelta(seconds=each) for each in t.tolist()]
    rows_before = np.r_[0, np.cumsum(posed)].tolist()
    return Ephemeris(
        target.name,
        frame,
        frame_epoch=time_zero + timedelta(seconds=float(run.estimate["t"][0])) if frame == "TEME" else None,
        epochs=epochs,
        segments=[slice(rows_before[first], rows_before[last]) for first, last in stretches(posed)],
        states=chaser.states + np.einsum("nij,nj->ni", into_inertial, relative),
        covariances=covariances if np.isfinite(covariances).all() else None,
        q_inertial_target=_continuous((Rotation.from_matrix(R_inertial_lvlh) * attitude).as_quat()),
        rates_rad_s=states[:, 10:] + attitude.inv().apply(turning_rad_s),
        has_odometry=odometry is not None,
    )


def _continuous(q: Array) -> Array:
    """A reader interpolates the components, so a quaternion must not change its sign between rows."""
    flips = np.einsum("ni,ni->n", q[1:], q[:-1]) < 0
    return np.asarray(q * np.cumprod(np.r_[1, np.where(flips, -1, 1)])[:, None])
