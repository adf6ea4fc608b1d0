format_version: 1
target: envisat
orbit: {semi_major_axis_m: 7144600.0, eccentricity: 0.00012, inclination_deg: 98.43, raan_deg: 0.0, arg_periapsis_deg: 0.0,
  true_anomaly_deg: 0.0, epoch: null, tle: null}
perturbations: []
body_frame: null
camera:
  frame_id: camera_optical
  position_m: [0.0, 0.0, 0.0]
  rpy_rad: [1.5707963267948966, 0.0, 0.0]
  rate_hz: 1.0
  clock_offset_s: 0.0
  width: 960
  height: 640
  fx: 960.0
  fy: 640.0
  cx: 480.0
  cy: 320.0
  distortion_model: plumb_bob
  distortion: []
  calibration: null
  use_camera_info: false
lidar:
  frame_id: lidar
  position_m: [0.0, 0.0, 0.0]
  rpy_rad: [0.0, 0.0, -1.5707963267948966]
  rate_hz: 1.0
  clock_offset_s: 0.0
  enabled: true
duration_s: 12.0
seed: 900
truth:
  position_m: [-0.002, -31.17, 0.0]
  velocity_m_s: [-3.5e-06, -2.0e-06, 0.0]
  rpy_rad: [1.66, 2.27, -0.38]
  rate_rad_s: [0.02, 0.02, 0.04]
  inertia_kg_m2: null
  gravity_gradient: true
  braking_torque_n_m: 0.0
  area_over_mass_m2_kg: [0.01, 0.005]
  density_kg_m3: 2.0e-14
  sun_phase_deg: 45.0
  dark_spans_s:
  - [300.0, 420.0]
  silent_spans_s: []
  pointing: lvlh
  burns: []
  slews: []
  spin_changes: []
  outliers: 0.0
  draw_prior: false
  image: {renderer: raycast, exposure: 1.0, blur_px: 0.0, read_noise: 0.0, well_electrons: null}
  shake: {shift_px: 0.0, roll_deg: 0.0, burst_share: 0.0}
  lidar: {step_deg: 0.5, field_deg: 60.0, noise_m: 0.02, bias_m: 0.1, bias_walk_m: 0.0, missing: 0.0, false_returns: 0.0,
    works_in_dark: false}
  chaser: {published: true, position_m: 0.0, velocity_m_s: 0.0, attitude_deg: 0.0, burn_error: 0.0}
detector: {model: null, provider: CPUExecutionProvider, threads: 1, min_score: 0.4}
associator: {method: fit, radius_deg: 0.5, max_offset_s: 0.05}
filter: {preset: default, motion: tumbling}
transport: {timeout_s: 1.0, stall_s: 120.0}
topics: {image: null, camera_info: null, points: null, odometry: null, imu: null, truth: null}
