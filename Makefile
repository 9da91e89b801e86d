# Each target creates the environment that it needs. In an environment of your own, such as
# conda's, add ENV= to use that one instead.
PYTHON ?= python3
# POSIX shells export an ENV of their own, so only one on the command line counts.
ifneq ($(origin ENV),command line)
ENV := .venv
endif
READY := $(if $(ENV),$(ENV)/.ready)
RUN := $(if $(ENV),PATH="$(abspath $(ENV))/bin:$$PATH" )python -m
# The last release, which the benchmark compares with.
RELEASE := b9fbce5
WORKERS := --numprocesses auto --maxprocesses 4

.PHONY: reproduce notebooks test test-code test-notebooks lint lab book bench corpus defaults calibrate

reproduce: $(READY)  # run the notebooks, and write figures/
	@$(RUN) notebooks.helpers.run

notebooks: $(READY)  # the same, and store the new outputs for nbval to compare with
	@$(RUN) notebooks.helpers.run --store

test: $(READY)
	@$(MAKE) --no-print-directory --keep-going test-code test-notebooks

test-code: $(READY)
	$(RUN) pytest $(WORKERS) --dist worksteal

test-notebooks: $(READY)  # a notebook's cells must stay on one worker
	$(RUN) pytest $(WORKERS) --dist loadscope --no-loadscope-reorder --nbval --nbval-current-env --nbval-sanitize-with tests/nbval.cfg notebooks

lint: $(READY)
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

lab: $(READY)  # in a container, you may need LAB_FLAGS=--allow-root
	$(RUN) jupyterlab $(LAB_FLAGS) --LabApp.default_url=/lab/tree/notebooks/00_start_here.ipynb

book: $(READY)  # the notebooks, the manual and the API as a static site: open build/book/index.html
	$(RUN) sphinx --quiet --fail-on-warning --keep-going --fresh-env -c book -d build/doctrees . build/book

bench: $(READY) .venv-bench/.ready .venv-bench/$(RELEASE)  # PARTS=release is a quick form
	$(RUN) benchmarks.speed .venv-bench .venv-bench/$(RELEASE) $(PARTS)

corpus: $(READY) .venv-bench/$(RELEASE)  # compares answers of every kind with the last release
	$(RUN) benchmarks.corpus .venv-bench/$(RELEASE)

defaults: $(READY) .venv-bench/$(RELEASE)  # everyday questions: their errors, warnings and times
	$(RUN) benchmarks.defaults .venv-bench/$(RELEASE) $(MODELS)

calibrate: $(READY)  # MODELS=20 is a quick form, here and for defaults
	$(RUN) benchmarks.calibration $(MODELS)
	$(RUN) benchmarks.round_numbers $(MODELS)
	$(RUN) benchmarks.edges $(MODELS)
	$(RUN) benchmarks.smooth $(MODELS)
	$(RUN) benchmarks.control $(MODELS)
	$(RUN) benchmarks.later $(MODELS)

$(ENV)/.ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("fluidlib needs Python 3.11 or later; set PYTHON=" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(ENV)
	$(ENV)/bin/python -m pip install --quiet --editable '.[lab,test,lint,book,dask]'
	@touch $@

.venv-bench/$(RELEASE):
	mkdir -p $@
	git archive $(RELEASE) fluidlib | tar -x -C $@

# BuTools is a baseline only, so it stays out of the project's environment.
.venv-bench/.ready: | $(READY)
	$(RUN) pip install --quiet --target .venv-bench 'line-solver==3.0.8.0'
	@touch $@
