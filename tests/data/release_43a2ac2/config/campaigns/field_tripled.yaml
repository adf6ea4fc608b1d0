# `field` with each of the rig's errors tripled, and the filter's priors as they are.
format_version: 1
runs: 30
source: clouds
score_from_s: 300
scenarios:
  tripled:
    scenario: field
    set:
      duration_s: 1200
      truth.dark_spans_s: [[400, 700]]
      truth.rig:
        lidar_shift_sigma_m: 0.015
        lidar_turn_sigma_deg: 0.45
        shadow_turn_sigma_deg: 0.06
        lidar_clock_sigma_s: 0.09
        focal_scale_sigma: 0.009
        accelerometer_sigma_m_s2: 5.88399e-4  # 60 micro-g
