# The paper's rows, in its own conditions: independent noise on each marker, and true depths plus noise.
format_version: 1
runs: 100
source: markers
# This noise and the variants' Q were fitted once, on seeds 101 to 103, to the paper's two rows with no adaptation.
marker_noise: {sigma_px: 24, depth_sigma_m: 0.6, level_spread: 0.7}
scenarios:
  eclipse:
    scenario: paper
    set: &unbiased {truth.shake: &steady {shift_px: 0, roll_deg: 0, burst_share: 0}, truth.lidar.bias_m: 0}
    variants: [none, mtf, q, mtf_q, q_repaired, mtf_q_repaired]
  lit:
    scenario: paper
    set: {<<: *unbiased, truth.dark_spans_s: []}
    variants: [none, mtf]
  slow_eclipse:
    scenario: paper
    set: &slow {<<: *unbiased, duration_s: 12020, camera.rate_hz: 0.1, lidar.rate_hz: 0.1}
    variants: [none, mtf_q]
  slow_lit:
    scenario: paper
    set: {<<: *slow, truth.dark_spans_s: []}
    variants: [none, mtf]
  biased_eclipse:
    scenario: paper
    set: {truth.shake: *steady}
    variants: [mtf_q, bias_mtf_q]
variants:
  # R is the noise's mean square. Q is more than this world needs, as the paper's SNEES in eclipse implies of its own.
  bias_mtf_q: &published
    preset: paper
    pixel_sigma_px: 24
    depth_sigma_m: 0.6
    acceleration_noise: 5.0e-7
    spin_noise: 5.0e-7
  mtf_q: &twelve {<<: *published, measurement: points, lidar_bias: false, depth_gate_m: 100}
  mtf: {<<: *twelve, q_adaptation: none}
  q: {<<: *twelve, r_adaptation: none}
  mtf_q_repaired: {<<: *twelve, q_adaptation: repaired}
  q_repaired: {<<: *twelve, r_adaptation: none, q_adaptation: repaired}
  none: {<<: *twelve, r_adaptation: none, q_adaptation: none}
comparisons:
- [lit/mtf, lit/none]
- [eclipse/mtf, eclipse/none]
- [eclipse/q, eclipse/none]
- [eclipse/mtf_q, eclipse/none]
- [eclipse/q_repaired, eclipse/none]
- [eclipse/mtf_q_repaired, eclipse/none]
- [slow_lit/mtf, slow_lit/none]
- [slow_eclipse/mtf_q, slow_eclipse/none]
- [biased_eclipse/bias_mtf_q, biased_eclipse/mtf_q]
