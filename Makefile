PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv/lowest
RIVALS ?= ridge_cp $(if $(filter-out 0,$(QUICK)),,ridge plrnn mdssm mdssm_low_rank)
FIGURES ?= figures

.PHONY: install fit test test-slow test-long test-lowest lint fuzz bench stress calibrate reproduce-figures

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --constraint constraints.txt --editable ".[dev]"
	touch $@

fit: install
	$(BIN)/steer-pl fit --config conf/bcm.yaml

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m "not slow"

test-slow: install
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m "slow and not long"

test-long: install
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m long

# The quick tests, on the oldest version of each dependency that pyproject.toml allows.
test-lowest: install
	$(BIN)/pip install uv
	$(BIN)/uv venv --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --python $(LOWEST) --resolution lowest-direct --editable ".[formats,slurm,dashboard]"
	$(BIN)/uv pip install --python $(LOWEST) hypothesis pytest pytest-xdist
	$(LOWEST)/bin/pytest --numprocesses 2 --dist loadgroup -m "not slow"

fuzz: install
	$(BIN)/pip install atheris
	for parser in tables manifests events configs matlab hdf5 runs; do \
		$(BIN)/python benchmarks/fuzz.py $$parser -max_total_time=600 || exit 1; \
	done

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/python benchmarks/kernels.py
	$(BIN)/python benchmarks/fits.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/daily_loop.py

stress: install
	$(BIN)/python benchmarks/stress.py --set report --against $(RIVALS) $(if $(filter-out 0,$(QUICK)),--quick)
	$(BIN)/python benchmarks/cohorts.py --set report $(if $(filter-out 0,$(QUICK)),--quick)
	$(BIN)/python benchmarks/faults.py --set report $(if $(filter-out 0,$(QUICK)),--quick)
	$(BIN)/python benchmarks/rules.py --set report $(if $(filter-out 0,$(QUICK)),--quick)
	$(BIN)/python benchmarks/spiking.py --set report $(if $(filter-out 0,$(QUICK)),--quick)

calibrate: install
	$(BIN)/python benchmarks/calibration.py
	$(BIN)/python benchmarks/groups.py --set report
	$(BIN)/python benchmarks/designs.py --set report
	$(BIN)/python benchmarks/loop.py

reproduce-figures: install
	$(BIN)/steer-pl reproduce --out "$(FIGURES)" $(if $(filter-out 0,$(QUICK)),--quick)
