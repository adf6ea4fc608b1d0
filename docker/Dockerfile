# Build from the repository's root: docker build -f docker/Dockerfile -t relnav .
FROM ros:jazzy
SHELL ["/bin/bash", "-o", "pipefail", "-c"]
WORKDIR /opt/relnav

COPY package.xml docker/requirements.txt src/relnav/
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3-venv \
    && rosdep update --rosdistro jazzy \
    && rosdep install -y --from-paths src --ignore-src --rosdistro jazzy \
    && python3 -m venv --system-site-packages .venv \
    && .venv/bin/pip install --no-cache-dir -r src/relnav/requirements.txt \
    && rm -rf /var/lib/apt/lists/*
# ros2 and colcon run under the system's Python, so an activated environment would not reach them.
ENV PYTHONPATH=/opt/relnav/.venv/lib/python3.12/site-packages

COPY . src/relnav
RUN source /opt/ros/jazzy/setup.bash && colcon build --merge-install && rm -rf build log

# Ubuntu 24.04 comes with the user `ubuntu`, whose id of 1000 suits most hosts' mounted folders.
RUN install -d -o ubuntu -g ubuntu /home/ubuntu/runs
USER 1000:1000
WORKDIR /home/ubuntu
ENV PATH=/opt/relnav/install/lib/relnav:$PATH ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST
# Under `docker run --user` the home cannot be written, and `ros2 launch` needs a folder for its log.
ENV ROS_LOG_DIR=/tmp/ros-log
STOPSIGNAL SIGINT
ENTRYPOINT ["/bin/bash", "-c", "source /opt/ros/jazzy/setup.bash && source /opt/relnav/install/setup.bash && exec \"$@\"", "--"]
CMD ["ros2", "launch", "relnav", "eclipse_scenario.launch.py"]
