# Closing approaches from 30 m. Each seed draws one fault of `hostile`, or the loss of both sensors, and its onset.
format_version: 1
runs: 10
source: pixels
scenarios:
  closing:
    scenario: rendezvous
    set:
      duration_s: 360
      guidance: {inspect_s: 60, attempts: 1}
      truth: {position_m: [0, -30, 0], position_within_m: 0, draw_prior: false}
faults: {onset_s: [75, 165], both_sensors: true, blackout_share: 0.25}
