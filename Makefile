PYTHON ?= python3
BIN := .venv/bin
FIGURES ?= figures

.PHONY: install fit test lint bench stress calibrate reproduce-figures

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --constraint constraints.txt --editable ".[dev]"
	touch $@

fit: install
	$(BIN)/steer-pl fit --config conf/bcm.yaml

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/python benchmarks/rollout.py
	$(BIN)/python benchmarks/fits.py

stress: install
	$(BIN)/python benchmarks/stress.py --set report $(if $(filter-out 0,$(QUICK)),--quick)
	$(BIN)/python benchmarks/spiking.py --set report $(if $(filter-out 0,$(QUICK)),--quick)

calibrate: install
	$(BIN)/python benchmarks/calibration.py

reproduce-figures: install
	$(BIN)/steer-pl reproduce --out "$(FIGURES)" $(if $(filter-out 0,$(QUICK)),--quick)
