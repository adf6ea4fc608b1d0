# The nodes' ROS parameters, under every scenario. To change some, copy this file and give it to a launch file as
# params_file:=, which lays it over the scenario. Any key of docs/settings.md may stand here.
/**:
  ros__parameters:
    detector:
      provider: CPUExecutionProvider  # or CUDAExecutionProvider, with onnxruntime-gpu
      threads: 1                      # more shortens the latency where there are cores to spare
      min_score: 0.4                  # higher gives fewer and surer corners
    associator:
      max_offset_s: 0.05              # an image takes depths only from a cloud this close in time
    filter:
      confirm_frames: 5               # frames that must fit a new track before its pose is published
      dark_level: 0.01                # raise it if a noisy camera's dark images are not called an eclipse
    transport:
      timeout_s: 1.0                  # how long a second's pose waits for a late sensor
