PYTHON ?= python3
BIN := .venv/bin
SCREEN := xvfb-run --auto-servernum --server-args="-screen 0 1400x1000x24"

.PHONY: demo test lint test-wheel test-oldest test-napari pictures with-training clean

demo: .venv/.base
	$(BIN)/denoise cameraman.png --noise 0.2 --step lsd --tol 1e-4

test: .venv/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The wheel alone, with only its declared dependencies, runs all three commands from an empty folder.
test-wheel:
	PYTHON=$(PYTHON) bash .ci/check-install wheel

# The tests on the lowest declared versions. Those need Python 3.11 or 3.12.
test-oldest:
	$(PYTHON) -m venv --clear build/oldest
	sed -n '/^dependencies/,/^napari/p' pyproject.toml | grep -v ^napari \
		| grep -o '[A-Za-z0-9-]*\(\[[a-z,]*\]\)\?>=[0-9.]*' \
		| sed 's/\[.*\]//; s/>=/==/' > build/oldest.txt
	build/oldest/bin/pip install --quiet --constraint build/oldest.txt --editable ".[dev]"
	build/oldest/bin/pytest -n auto --maxprocesses 4 --dist loadfile

# The plugin, in a real window on a virtual screen. .ci/run lists the system packages that this needs.
test-napari: .venv/.napari
	$(SCREEN) $(BIN)/pytest tests/napari_plugin

# Every picture of the manual. The screenshot needs those system packages too.
pictures: .venv/.napari
	$(BIN)/python docs/pictures/make.py
	$(BIN)/python docs/pictures/restored.py
	$(SCREEN) $(BIN)/python docs/pictures/screenshot.py

# Adds PyTorch, which is large, so that `make test` tests training/ too.
with-training: .venv/.dev
	$(BIN)/pip install --quiet --editable ".[train]"

clean:
	rm -rf .venv build dist

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.dev: .venv/.base
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

.venv/.napari: .venv/.dev
	$(BIN)/pip install --quiet --no-compile --editable ".[napari]"
	touch $@
