format_version: 1
target: envisat
orbit: {semi_major_axis_m: 7144600.0, eccentricity: 0.00012, inclination_deg: 98.43, raan_deg: -22.5, arg_periapsis_deg: 0.0,
  true_anomaly_deg: -10.0, epoch: '2026-03-20T12:00:00Z', tle: null}
perturbations: [j2, drag, radiation_pressure]
body_frame: null
frame_prefix: ''
camera:
  frame_id: camera_optical
  position_m: [0.0, 0.0, 0.0]
  rpy_rad: [1.5707963267948966, 0.0, 0.0]
  use_tf_static: true
  enabled: true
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
  rectified: null
  rectification_rad: [0.0, 0.0, 0.0]
  frame_axes: null
lidar:
  frame_id: lidar
  position_m: [0.2, 0.0, 0.0]
  rpy_rad: [0.0, 0.0, -1.5707963267948966]
  use_tf_static: true
  enabled: true
  rate_hz: 1.0
  clock_offset_s: 0.0
  lens: null
imu:
  frame_id: ''
  position_m: [0.0, 0.0, 0.0]
  rpy_rad: [0.0, 0.0, 0.0]
  use_tf_static: true
duration_s: 10.0
seed: 900
truth:
  position_m: [-0.002, -31.17, 0.0]
  velocity_m_s: [-3.5e-06, -2.0e-06, 0.0]
  rpy_rad: null
  rate_rad_s: null
  spin_deg_s: [1.0, 6.0]
  inertia_kg_m2: null
  centre_of_mass_m: null
  centre_of_mass_sigma_m: 0.1
  gravity_gradient: true
  braking_torque_n_m: 2.0e-05
  wandering_torque_n_m: 0.002
  wandering_time_constant_s: 200.0
  area_over_mass_m2_kg: [0.01, 0.005]
  density_kg_m3: 2.0e-14
  sun_phase_deg: 30.0
  dark_spans_s: []
  silent_spans_s: []
  pointing: lvlh
  burns: []
  slews: []
  spin_changes: []
  outliers: 0.0
  draw_prior: false
  image: {renderer: raycast, exposure: 1.0, blur_px: 0.0, read_noise: 0.0, well_electrons: null}
  shake: {shift_px: 0.3, roll_deg: 0.0, burst_share: 0.0}
  lidar:
    step_deg: 0.6
    field_deg: 60.0
    noise_m: 0.02
    bias_m: 0.1
    bias_walk_m: 0.0001
    missing: 0.05
    false_returns: 0.005
    works_in_dark: true
    scan_s: 0.5
    beam_deg: 0.12
    angle_noise_deg: 0.03
    specular_finishes: [cells, substrate]
    specular_within_deg: 25.0
    late_returns: 0.08
    late_m: 0.3
  chaser:
    published: true
    position_m: 10.0
    velocity_m_s: 0.01
    attitude_deg: 0.003
    burn_error: 0.02
    silent_spans_s:
    - [900.0, 1000.0]
  rig: {lidar_shift_m: null, lidar_shift_sigma_m: 0.005, lidar_turn_deg: null, lidar_turn_sigma_deg: 0.15, shadow_turn_deg: null,
    shadow_turn_sigma_deg: 0.02, shadow_time_constant_s: 300.0, lidar_clock_s: null, lidar_clock_sigma_s: 0.03, focal_scale: null,
    focal_scale_sigma: 0.003, accelerometer_m_s2: null, accelerometer_sigma_m_s2: 0.000196133}
  shape:
    hinge_deg: {}
    hinge_within_deg: 10.0
    part_shift_sigma_m: 0.01
    missing_one_of: [instrument_1, instrument_2, instrument_3, instrument_4, instrument_5]
    flap_m: 1.0
detector: {model: null, provider: CPUExecutionProvider, threads: 1, min_score: 0.4, follow: true}
associator: {method: fit, radius_deg: 0.5, max_offset_s: 0.05}
filter:
  preset: default
  motion: tumbling
  inertia_kg_m2:
  - [17870.0, 2300.0, -340.0]
  - [2300.0, 118550.0, 470.0]
  - [-340.0, 470.0, 125920.0]
  prediction_horizon_s: 5.0
transport: {timeout_s: 1.0, stall_s: 120.0}
topics: {image: null, camera_info: null, points: null, depth: null, odometry: null, imu: null, truth: null}
