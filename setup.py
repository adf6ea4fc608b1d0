"""What colcon needs beyond pyproject.toml: the files that ROS looks for under share/."""

from pathlib import Path

from setuptools import find_namespace_packages, setup

shared = sorted(path for pattern in ("launch/*.launch.py", "config/**/*.*") for path in Path().glob(pattern))
setup(
    python_requires=">=3.10",
    package_dir={"": "src"},
    packages=find_namespace_packages("src", exclude=["*.egg-info", "*__pycache__"]),  # with the folders of data
    package_data={"": ["py.typed", "pages/*", "models/*.onnx", "targets/*.yaml", "*.npz"]},
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/relnav"]),
        ("share/relnav", ["package.xml", "pyproject.toml"]),
        *((f"share/relnav/{path.parent}", [str(path)]) for path in shared),
    ],
    zip_safe=False,
)
