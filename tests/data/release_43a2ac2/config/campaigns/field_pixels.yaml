# Whole orbits on a real rig, every frame rendered and detected.
format_version: 1
runs: 5
source: pixels
score_from_s: 300
scenarios:
  field: {scenario: field}
