# How often is there a warning with no fault, and how wide are the protection levels?
format_version: 1
runs: 50
source: clouds
score_from_s: 0
scenarios:
  field: {scenario: field, set: {duration_s: 300}}
  derelict: {scenario: derelict, set: {duration_s: 300}}
