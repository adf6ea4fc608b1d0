# Whole orbits on a real rig and a real target, every frame rendered and detected.
format_version: 1
runs: 5
source: pixels
score_from_s: 300
predict_from_s: 600
scenarios:
  derelict: {scenario: derelict}
