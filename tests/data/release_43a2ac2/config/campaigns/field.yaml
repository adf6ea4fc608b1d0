# Is the covariance true on a real rig, from the first published pose on? Each seed draws its own tumble and rig.
format_version: 1
runs: 100
source: clouds
score_from_s: 0
scenarios:
  field: {scenario: field, set: {duration_s: 1200, truth.dark_spans_s: [[400, 700]]}}
