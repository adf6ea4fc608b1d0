# `field`, but navigation is told nothing of the target: no shape, no markers and no inertia. ENVISAT flies.
# Each seed draws its own tumble and its own errors.
format_version: 1
target: unknown
duration_s: 6010
orbit:
  semi_major_axis_m: 7144600
  eccentricity: 0.00012
  inclination_deg: 98.43
  raan_deg: -22.5        # the Sun is 22 degrees off the orbit's plane
  true_anomaly_deg: -10  # the Earth's shadow lasts from 2099 s to 4123 s
  epoch: 2026-03-20T12:00:00Z
perturbations: [j2, drag, radiation_pressure]
lidar: {position_m: [0.2, 0, 0]}
truth:
  target: envisat
  braking_torque_n_m: 2.0e-5
  image: {blur_px: 0.7, well_electrons: 10000, read_noise: 0.002}
  shake: {shift_px: 0.3}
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
    silent_spans_s: [[900, 1000]]
  rig:
    lidar_shift_sigma_m: 0.005
    lidar_turn_sigma_deg: 0.15
    shadow_turn_sigma_deg: 0.02
    shadow_time_constant_s: 300
    lidar_clock_sigma_s: 0.03
    lidar_bias_sigma_m: 0.03     # this and the next three apply only to further sensors
    camera_shift_sigma_m: 0.005
    camera_turn_sigma_deg: 0.15
    camera_clock_sigma_s: 0.03
    focal_scale_sigma: 0.003
    accelerometer_sigma_m_s2: 1.96133e-4  # 20 micro-g
