# Every case that the paper reports, its two baselines, and relnav's default. The world is harder than `paper_table`'s.
format_version: 1
runs: 100
scenarios:
  # The paper's table is for depths without a bias. All the published variants take the nearest return.
  eclipse:
    scenario: paper
    set: &unbiased {associator.method: nearest, truth.lidar.bias_m: 0}
    variants: [none, mtf, q, mtf_q, mtf_q_repaired, manual_q, variational_q]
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
  # The bundled scenario as it is, with its 0.1 m bias.
  biased_eclipse:
    scenario: paper
    set: {associator.method: nearest}
    variants: [mtf_q, bias_mtf_q, default]
  biased_lit:
    scenario: paper
    set: {associator.method: nearest, truth.dark_spans_s: []}
    variants: [bias_mtf, default]
variants:
  default: {}
  # The paper gives no Q and no noise of a depth. These are the best found for `none`, on other seeds.
  bias_mtf_q: &published
    preset: paper
    noise_file: ../noise/envisat.yaml
    depth_sigma_m: 1.0
    acceleration_noise: 1.0e-7
    spin_noise: 2.0e-8
  bias_mtf: {<<: *published, q_adaptation: none}
  mtf_q: &twelve {<<: *published, measurement: points, lidar_bias: false, depth_gate_m: 100}
  mtf: {<<: *twelve, q_adaptation: none}
  q: {<<: *twelve, r_adaptation: none}
  none: &plain {<<: *twelve, r_adaptation: none, q_adaptation: none}
  mtf_q_repaired: {<<: *twelve, q_adaptation: repaired}
  manual_q: {<<: *plain, q_adaptation: manual, manual_spans_s: [[2130, 4264]]}
  variational_q: {<<: *plain, q_adaptation: variational}
comparisons:
- [lit/mtf, lit/none]
- [eclipse/mtf, eclipse/none]
- [eclipse/q, eclipse/none]
- [eclipse/mtf_q, eclipse/mtf]
- [eclipse/mtf_q_repaired, eclipse/mtf]
- [eclipse/mtf_q, eclipse/manual_q]
- [eclipse/mtf_q, eclipse/variational_q]
- [slow_lit/mtf, slow_lit/none]
- [slow_eclipse/mtf_q, slow_eclipse/none]
- [biased_eclipse/bias_mtf_q, biased_eclipse/mtf_q]
- [biased_eclipse/bias_mtf_q, eclipse/mtf_q]
- [biased_eclipse/default, biased_eclipse/bias_mtf_q]
