# The eclipse scenario with the LiDAR off in the dark too.
format_version: 1
target: envisat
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
filter:
  inertia_kg_m2:  # the principal moments are wrong by +5, -5 and -2.5 %, and the axes by about a degree
  - [17870, 2300, -340]
  - [2300, 118550, 470]
  - [-340, 470, 125920]
truth:
  braking_torque_n_m: 2.0e-5
  image: {blur_px: 0.7, well_electrons: 10000, read_noise: 0.002}
  shake: {shift_px: 0.3}
  lidar: {bias_walk_m: 1.0e-4, missing: 0.05, false_returns: 0.005, works_in_dark: false}
  chaser: {position_m: 10, velocity_m_s: 0.01, attitude_deg: 0.003, burn_error: 0.02}
