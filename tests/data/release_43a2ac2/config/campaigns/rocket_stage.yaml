# A body of revolution as a bare mesh, by the LiDAR alone. Its attitude's error is that of its axis.
format_version: 1
runs: 10
source: clouds
score_from_s: 90
scenarios:
  stage: {scenario: lidar, set: {target: ../targets/rocket_stage.obj}}
