# mkdir -p runs && docker compose -f docker/compose.yaml run --rm headless    (or rviz)
x-relnav: &relnav
  build: {context: .., dockerfile: docker/Dockerfile}
  image: relnav
  init: true
  shm_size: 1gb  # each node maps a 64 MB segment for the images; Docker's default is 64 MB in all
  stop_grace_period: 1m

services:
  headless:
    <<: *relnav
    command: [ros2, launch, relnav, eclipse_scenario.launch.py, "scenario:=demo", "speed:=max", "rviz:=false"]
    volumes: [../runs:/home/ubuntu/runs]
  rviz:
    <<: *relnav
    profiles: [rviz]
    command: [ros2, launch, relnav, eclipse_scenario.launch.py, "rviz:=true"]
    environment: [DISPLAY]
    volumes: [../runs:/home/ubuntu/runs, "/tmp/.X11-unix:/tmp/.X11-unix:ro"]
