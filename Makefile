# Each target makes the virtual environment that it needs.
PYTHON ?= python3
RUN := .venv-demo/bin
DEV := .venv/bin
ENGINE := service/forceagg/engine
KAFKA_PORT ?= 9092
FUZZ_SECONDS ?= 180

.PHONY: demo test lint kafka bench chaos fuzz

demo: .venv-demo/installed
	@$(RUN)/forceagg demo $(ARGS)

test: .venv/compiled
	$(DEV)/pytest -n 3 $(ARGS)

lint: .venv/installed
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy

kafka: .venv/installed
	@exec $(DEV)/python -m tests.support.broker $(KAFKA_PORT)

bench: .venv/compiled
	$(DEV)/python -m benchmarks.engine
	$(DEV)/python -m benchmarks.service

chaos: .venv/compiled
	$(DEV)/pytest -n 3 -m chaos $(ARGS)

fuzz: .venv/compiled
	$(DEV)/pip install --quiet atheris
	$(DEV)/python -m tests.contract.fuzz_reader .cache/fuzz -artifact_prefix=.cache/ -max_total_time=$(FUZZ_SECONDS)

.venv-demo/installed: EXTRAS :=
.venv/installed: EXTRAS := [dev]
%/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	@echo "Installing into $* ..."
	@$(PYTHON) -m venv $*
	@$*/bin/pip install --quiet --disable-pip-version-check --editable '.$(EXTRAS)'
	@touch $@

# Numba does not notice when a kernel's callee changes in another file.
.venv/compiled: .venv/installed $(wildcard $(ENGINE)/*.py $(ENGINE)/*/*.py)
	@rm -rf $(ENGINE)/__pycache__ $(ENGINE)/*/__pycache__
	$(DEV)/python -c 'from forceagg.engine.fitness.scoring import warm_up; warm_up()'
	@touch $@
