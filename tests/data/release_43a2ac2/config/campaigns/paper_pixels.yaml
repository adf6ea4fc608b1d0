# The default filter in the paper's world, every frame rendered and detected. About ten minutes a seed.
format_version: 1
runs: 3
source: pixels
scenarios:
  eclipse: {scenario: paper}
  lit: {scenario: paper, set: {truth.dark_spans_s: []}}
