# From 100 m to 25 m along an arc above the target, so that the Earth passes behind it.
format_version: 1
target: envisat
duration_s: 3000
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
  lidar: {bias_walk_m: 1.0e-4, missing: 0.05, false_returns: 0.005}
  chaser: {position_m: 10, velocity_m_s: 0.01, attitude_deg: 0.003, burn_error: 0.02}
  position_m: [0, -100, 0]
  velocity_m_s: [0, 0, 0]
  pointing: target
  slews:
  - {at_s: 700, duration_s: 40, turn_deg: [4, 20, 0]}
  - {at_s: 1650, duration_s: 40, turn_deg: [-4, -20, 0]}
  burns:
  - {at_s: 30, delta_v_m_s: [0.0157, -0.0153, 0.0]}
  - {at_s: 300, delta_v_m_s: [0.0303, 0.0092, -0.0069]}
  - {at_s: 600, delta_v_m_s: [0.0177, 0.0118, -0.0005]}
  - {at_s: 900, delta_v_m_s: [-0.0132, 0.0149, 0.0021]}
  - {at_s: 1200, delta_v_m_s: [-0.0351, 0.0113, 0.0017]}
  - {at_s: 1500, delta_v_m_s: [-0.0387, 0.0023, 0.0018]}
  - {at_s: 1800, delta_v_m_s: [-0.0225, -0.0078, 0.002]}
  - {at_s: 2100, delta_v_m_s: [-0.0028, -0.014, -0.004]}
  - {at_s: 2400, delta_v_m_s: [0.0121, -0.012, -0.0004]}
  - {at_s: 2700, delta_v_m_s: [0.0237, -0.0005, -0.0033]}
