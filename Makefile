# Each target makes the virtual environment that it needs.
PYTHON ?= python3
RUN := .venv-demo/bin
DEV := .venv/bin
KAFKA_PORT ?= 9092
FUZZ_SECONDS ?= 180

# Modules are compiled once, when first imported: the tests start hundreds of processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint kafka bench chaos fuzz accuracy compiled

demo: .venv-demo/installed
	@$(RUN)/forceagg demo $(ARGS)

test: compiled
	$(DEV)/pytest -n 3 $(ARGS)

lint: .venv/installed
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy

kafka: .venv/installed
	@exec $(DEV)/python -m tests.support.broker $(KAFKA_PORT)

bench: compiled
	$(DEV)/python -m benchmarks.engine
	$(DEV)/python -m benchmarks.inputs
	$(DEV)/python -m benchmarks.service

accuracy: compiled
	$(DEV)/python -m benchmarks.accuracy

chaos: compiled
	$(DEV)/pytest -s -m chaos $(ARGS)

fuzz: compiled
	$(DEV)/pip install --quiet atheris
	$(DEV)/python -m tests.formats.fuzz_reader .cache/fuzz -artifact_prefix=.cache/ -max_total_time=$(FUZZ_SECONDS)

.venv-demo/installed: EXTRAS :=
.venv/installed: EXTRAS := [dev]
%/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	@echo "Installing into $* ..."
	@$(PYTHON) -m venv $*
	@$*/bin/pip install --quiet --disable-pip-version-check --no-compile --editable '.$(EXTRAS)'
	@touch $@

# At once, if the engine's cache holds this source.
compiled: .venv/installed
	@$(DEV)/python -c 'from forceagg.engine.warmup import warm_up; warm_up()'
