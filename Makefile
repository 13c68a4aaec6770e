PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
FIGURES := paper_panels lower_bound how_it_works beyond_the_paper conveyor_figure two_budgets sparse_instances

.PHONY: demo test lint bench figures

demo: $(READY)
	$(BIN)/jaxrb compare conveyor-8 --arms 1000 --max-seconds 40

test: $(READY)
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)
	$(BIN)/python -m experiments.benchmark $(ARGS)

figures: $(READY)
	for name in $(FIGURES); do $(BIN)/python -m experiments.$$name $(ARGS) || exit 1; done

$(READY): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
