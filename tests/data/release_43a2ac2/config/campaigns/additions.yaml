# What each addition to the paper's filter buys, from pixels. About a quarter of an hour.
format_version: 1
runs: 1
source: pixels
score_from_s: 600
scenarios:
  # The paper's filter cannot start by itself, so it is handed a prior.
  eclipse: {scenario: eclipse, variants: [camera]}
  eclipse_prior: {scenario: eclipse, set: {truth.draw_prior: true}, variants: [paper]}
  blackout:
    scenario: blackout
    variants: [camera, no_inertia, no_torque, no_noise, no_correlation, no_gate, no_recovery, with_mtf]
  blackout_prior: {scenario: blackout, set: {truth.draw_prior: true}, variants: [paper]}
  approach: {scenario: approach, variants: [default, camera]}
  approach_prior: {scenario: approach, set: {truth.draw_prior: true}, variants: [paper]}
variants:
  default: {}
  paper: {preset: paper}
  # The cloud would hide what the others do, so each is switched off in the filter without it.
  camera: &camera {use_cloud: false}
  no_inertia: {<<: *camera, learn_inertia: false}
  no_torque: {<<: *camera, gravity_gradient: false}
  no_noise: {<<: *camera, learn_noise: false}
  no_correlation: {<<: *camera, model_correlation: false}
  no_gate: {<<: *camera, gate: false}
  no_recovery: {<<: *camera, recover: false}
  with_mtf: {<<: *camera, r_adaptation: mtf}
