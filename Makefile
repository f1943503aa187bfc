# Each target sets up what it needs in .venv. Choose the Python with, say, `make demo PYTHON=python3.12`.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint plugin

demo: .venv/installed
	mkdir -p demo
	$(BIN)/rbfpu dem examples/contours.geojson examples/spot_heights.geojson -o demo/dem.tif \
		--streams examples/streams.geojson --drainage \
		--hillshade demo/hillshade.tif --uncertainty demo/uncertainty.tif --report demo/report.html --overwrite

test: .venv/installed-dev
	$(BIN)/python -m pytest $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

plugin:
	$(PYTHON) tools/build_plugin.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@ .venv/installed
