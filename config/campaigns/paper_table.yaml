# The paper's twelve-state table, in its own conditions: independent noise on each marker, and true depths plus noise.
format_version: 1
runs: 100
source: markers
# Set once, on seeds from 101, so that lit/none is near the paper's row.
marker_noise: {sigma_px: 20, depth_sigma_m: 0.5, level_spread: 0.7}
scenarios:
  eclipse:
    scenario: paper
    set: &steady {truth.shake: {shift_px: 0, roll_deg: 0, burst_share: 0}, truth.lidar.bias_m: 0}
    variants: [none, mtf, q, mtf_q]
  lit:
    scenario: paper
    set: {<<: *steady, truth.dark_spans_s: []}
    variants: [none, mtf]
variants:
  mtf_q: &twelve
    preset: paper
    measurement: points
    lidar_bias: false
    depth_gate_m: 100
    pixel_sigma_px: 20
    depth_sigma_m: 0.5
  mtf: {<<: *twelve, q_adaptation: none}
  q: {<<: *twelve, r_adaptation: none}
  none: {<<: *twelve, r_adaptation: none, q_adaptation: none}
