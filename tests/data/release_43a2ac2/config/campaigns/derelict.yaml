# Is the covariance true for a target that is not as it was drawn, and is the launch adapter where it was predicted?
format_version: 1
runs: 100
source: clouds
score_from_s: 0
predict_from_s: 600
scenarios:
  derelict: {scenario: derelict, set: {duration_s: 1200, truth.dark_spans_s: [[400, 700]]}}
