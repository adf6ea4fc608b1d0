# Tracks from clouds alone, with no prior. Each seed draws its own tumble.
format_version: 1
runs: 10
source: clouds
score_from_s: 60
scenarios:
  near: {scenario: lidar, set: {duration_s: 180}}
  far: {scenario: lidar, set: {duration_s: 180, truth.position_m: [0, -100, 0]}}
