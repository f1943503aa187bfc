# Each target sets up what it needs in .venv. Choose the Python with, say, `make demo PYTHON=python3.12`.
PYTHON ?= python3
BIN := .venv/bin

# Where `make test-qgis` installs QGIS.
QGIS_FOLDER ?= /var/tmp/rbfpu-qgis

# The tests of `make test-quick`.
QUICK := tests/io tests/report tests/test_imports.py $(addprefix tests/core/,crs geometry ingest options runtime screening)

.PHONY: demo test test-quick test-qgis lint plugin

demo: .venv/installed
	mkdir -p demo
	$(BIN)/rbfpu dem examples/contours.geojson examples/spot_heights.geojson -o demo/dem.tif \
		--streams examples/streams.geojson --drainage \
		--hillshade demo/hillshade.tif --uncertainty demo/uncertainty.tif --report demo/report.html --overwrite

test: .venv/installed-dev
	$(BIN)/python -m pytest -n auto $(ARGS)

test-quick: .venv/installed-dev
	RBFPU_DATA= $(BIN)/python -m pytest -n auto $(QUICK) $(ARGS)

test-qgis: .venv/installed-dev
	tools/build_qgis.sh "$(QGIS_FOLDER)"
	RBFPU_REQUIRE_QGIS=1 RBFPU_QGIS_PYTHON="$(abspath $(QGIS_FOLDER))/bin/python3" $(BIN)/python -m pytest tests/plugin $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

plugin: .venv/installed-markdown
	$(BIN)/python tools/build_plugin.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/installed-markdown: | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check markdown-it-py
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@ .venv/installed .venv/installed-markdown
