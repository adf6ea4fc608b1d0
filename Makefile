PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
OUT ?= runs/demo-$(shell date +%Y%m%d-%H%M%S)
# ROS from PyPI crashes if it meets a sourced ROS, so nothing of one may reach the environment.
# Byte code is compiled on first use, which shortens the install. It must be kept, or each process compiles it anew.
RUN := env -u PYTHONDONTWRITEBYTECODE -u PYTHONPATH -u LD_LIBRARY_PATH -u AMENT_PREFIX_PATH -u ROS_DISTRO -u RMW_IMPLEMENTATION -u _ROS_WHEELS_BOOTSTRAP_COMPLETE
# The tests of live nodes mostly wait, so two cores keep three workers busy.
WORKERS ?= 3
PYTEST := $(RUN) $(BIN)/pytest -n $(WORKERS) --dist loadgroup

.PHONY: demo test test-train test-all lint docs bench soak

demo: $(VENV)/.with-ros
	$(RUN) $(BIN)/relnav run demo --speed max --out $(OUT)

test: $(VENV)/.with-ros $(VENV)/.with-view $(VENV)/.with-test
	$(PYTEST) -m "not train and not blender"

test-train: $(VENV)/.with-test $(VENV)/.with-train
	$(PYTEST) -m train tests/training

test-all: $(VENV)/.with-ros $(VENV)/.with-view $(VENV)/.with-test $(VENV)/.with-train $(VENV)/.with-blender
	$(PYTEST)

lint: $(VENV)/.with-ros $(VENV)/.with-view $(VENV)/.with-train $(VENV)/.with-lint
	$(RUN) $(BIN)/ruff check .
	$(RUN) $(BIN)/ruff format --check .
	$(RUN) $(BIN)/mypy
	$(RUN) $(BIN)/lint-imports

docs: $(VENV)/.with-ros
	$(RUN) $(BIN)/python -m relnav._reference > docs/settings.md
	$(RUN) $(BIN)/python -m relnav._python_reference > docs/python.md

bench: $(VENV)/.with-ros $(VENV)/.with-view $(VENV)/.with-test $(VENV)/.with-train $(VENV)/.with-bench
	$(RUN) $(BIN)/python benchmarks/run.py

soak: $(VENV)/.with-ros $(VENV)/.with-bench
	$(RUN) $(BIN)/python benchmarks/run.py long

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(RUN) $(BIN)/pip install --quiet --no-compile -c constraints.txt -e ".[$*]"
	touch $@
