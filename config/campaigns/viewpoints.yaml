# Do chosen viewpoints tell more of the grasp point than one fixed place does? Both cases inspect for 600 s.
format_version: 1
runs: 6
source: clouds
predict_from_s: 420
scenarios:
  chosen:
    scenario: rendezvous
    set: &inspecting
      duration_s: 600
      guidance.inspect_s: 1000
      truth: {position_m: [0, -32, 0], position_within_m: 0, draw_prior: false}
  fixed:
    scenario: rendezvous
    set: {<<: *inspecting, guidance.choose_viewpoints: false}
