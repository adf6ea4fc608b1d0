# Is a broken input named in time? Each seed draws its own tumble and rig, its sensors, and one fault with its size and onset.
format_version: 1
runs: 200
source: pixels
score_from_s: 0
scenarios:
  field: {scenario: field, set: {duration_s: 120}}
faults: {onset_s: [30, 70]}
