# The default filter on whole orbits, every frame rendered and detected. About ten minutes a seed.
format_version: 1
runs: 3
source: pixels
score_from_s: 600
scenarios:
  eclipse: {scenario: eclipse}
  blackout: {scenario: blackout}
