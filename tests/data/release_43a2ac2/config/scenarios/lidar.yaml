# `field`'s scanning LiDAR with no camera. It is the datum, so its mount and clock are as stated.
# Each seed draws its own tumble.
format_version: 1
target: envisat
duration_s: 300
orbit:
  semi_major_axis_m: 7144600
  eccentricity: 0.00012
  inclination_deg: 98.43
  raan_deg: -22.5        # the Sun is 22 degrees off the orbit's plane
  true_anomaly_deg: -10  # the Earth's shadow lasts from 2099 s to 4123 s
  epoch: 2026-03-20T12:00:00Z
perturbations: [j2, drag, radiation_pressure]
lidar: {position_m: [0.2, 0, 0]}
camera: {enabled: false}
truth:
  braking_torque_n_m: 2.0e-5
  rpy_rad: null
  rate_rad_s: null
  spin_deg_s: [1, 6]
  lidar:
    bias_walk_m: 1.0e-4
    missing: 0.05
    false_returns: 0.005
    scan_s: 0.5
    beam_deg: 0.12
    angle_noise_deg: 0.03
    specular_finishes: [cells, substrate]
    specular_within_deg: 25
    late_returns: 0.08
    late_m: 0.3
  chaser:
    position_m: 10
    velocity_m_s: 0.01
    attitude_deg: 0.003
    burn_error: 0.02
