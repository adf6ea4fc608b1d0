# `derelict` in closed loop: the reference guidance flies from 3 km to a hold beside the launch adapter.
# Each seed draws its own start, its own tumble and its own errors.
format_version: 1
target: envisat
duration_s: 18030  # three orbits; the run ends with the hold
controller: guidance
goal: {position_m: [6.35, 0, -2.3], facing: launch_adapter, hold_s: 120}
chaser: {mass_kg: 1600, inertia_kg_m2: [2000, 2000, 2000], max_force_n: 200, max_torque_n_m: 30, least_impulse_n_s: 0.5}
orbit:
  semi_major_axis_m: 7144600
  eccentricity: 0.00012
  inclination_deg: 98.43
  raan_deg: -22.5        # the Sun is 22 degrees off the orbit's plane
  true_anomaly_deg: -10  # the Earth's shadow lasts from 2099 s to 4123 s
  epoch: 2026-03-20T12:00:00Z
perturbations: [j2, drag, radiation_pressure]
lidar: {position_m: [0.2, 0, 0]}
filter:
  inertia_kg_m2:  # the principal moments are wrong by +5, -5 and -2.5 %, and the axes by about a degree
  - [17870, 2300, -340]
  - [2300, 118550, 470]
  - [-340, 470, 125920]
  prior: {has_attitude: false, position_sigmas_m: [100, 300, 100]}
truth:
  draw_prior: true
  position_m: [0, -3000, 0]
  position_within_m: 100
  velocity_m_s: null
  pointing: free
  thrust: {scale_error: 0.03, turn_deg: 1, least_impulse_n_s: 0.5}
  far_range_m: 200
  far_period_s: 10
  braking_torque_n_m: 2.0e-5
  image: {blur_px: 0.7, well_electrons: 10000, read_noise: 0.002}
  shake: {shift_px: 0.3}
  rpy_rad: null
  rate_rad_s: null
  spin_deg_s: [1, 3.5]
  lidar:
    reach_m: 800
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
  centre_of_mass_sigma_m: 0.1
  wandering_torque_n_m: 2.0e-3
  wandering_time_constant_s: 200
  shape:
    hinge_within_deg: 60
    part_shift_sigma_m: 0.01
    missing_one_of: [instrument_1, instrument_2, instrument_3, instrument_4, instrument_5]
    flap_m: 1
