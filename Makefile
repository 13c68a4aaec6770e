PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
FIGURES := paper_panels lower_bound how_it_works beyond_the_paper

.PHONY: demo test lint bench figures

demo: $(READY)
	$(BIN)/jaxrb check conveyor-8
	$(BIN)/jaxrb gap conveyor-8 --policy two-set --arms 1000 --rtol 0.05
	$(BIN)/jaxrb gap conveyor-8 --policy lp-index --arms 1000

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
