PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
FIGURES := paper_panels lower_bound best_gap how_it_works beyond_the_paper conveyor_figure two_budgets sparse_instances random_profile wide_cone catalogue_ranking learning_curves own_policy_figure

.PHONY: demo test test-slow test-oldest test-newest test-cuda lint docs bench figures

demo: $(READY)
	$(BIN)/jaxrb compare conveyor-8 --arms 1000 --max-seconds 40

test: $(READY)
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

test-slow: $(READY)
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

# All the tests, in an environment of their own, with each dependency at the oldest version that we accept.
test-oldest:
	test -x .venv-oldest/bin/python || $(PYTHON) -m venv .venv-oldest
	sed -n 's/^    "\(.*\)>=\(.*\)",$$/\1==\2/p' pyproject.toml > .venv-oldest/oldest.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/oldest.txt --editable '.[dev]'
	.venv-oldest/bin/pytest -q -n 2 --dist loadfile

# The same with the newest versions, and then the quick benchmark. The newest JAX needs Python 3.12 or later,
# so give one: make test-newest PYTHON=python3.13
test-newest:
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 12) or sys.exit("give a newer Python, as in PYTHON=python3.13")'
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/pip install --quiet --editable '.[dev]'
	.venv-newest/bin/pytest -q -n 2 --dist loadfile
	.venv-newest/bin/python -m experiments.benchmark --quick

# Compile every time loop for an H100. That needs no GPU, but several GB of NVIDIA's libraries.
test-cuda:
	test -x .venv-cuda/bin/python || $(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/pip install --quiet --editable '.[cuda13]' hypothesis pytest
	.venv-cuda/bin/pytest -q tests/cuda/test_h100.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/pip install --quiet --editable '.[docs]'
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --builder html --doctree-dir docs/_build/doctrees docs docs/_build/html

bench: $(READY)
	$(BIN)/python -m experiments.benchmark $(ARGS)

figures: $(READY)
	for name in $(FIGURES); do $(BIN)/python -m experiments.$$name $(ARGS) || exit 1; done

$(READY): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
