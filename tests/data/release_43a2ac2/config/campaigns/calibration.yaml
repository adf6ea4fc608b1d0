# What each calibration buys on `field`: each variant takes one of them as exact.
format_version: 1
runs: 4
source: clouds
score_from_s: 200
scenarios:
  field: {scenario: field, set: {duration_s: 500, truth.dark_spans_s: [[350, 501]]}}
variants:
  default: {}
  no_mount: {calibration: {lidar_shift_sigma_m: 0, lidar_turn_sigma_rad: 0, lidar_drift_rad: 0}}
  no_clock: {calibration: {lidar_clock_sigma_s: 0}}
  no_focal: {calibration: {focal_sigma: 0}}
  no_accelerometer: {calibration: {accelerometer_sigma_m_s2: 0}}
  none: {calibrate: false}
