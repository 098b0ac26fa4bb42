PYTHON ?= python3
CHAPTER ?=
BENCH ?=

BIN := .venv/bin
READY := .venv/.installed
# Without -W a chapter that crashes still builds.
BUILD := $(BIN)/jupyter-book build . --all -W --keep-going
OPEN := @echo "Open _build/html/index.html in a browser."

.PHONY: help book pages test lint lab bench outputs clean

help:
	@echo "make book      run the chapters and build the pages"
	@echo "make pages     build the pages from the outputs stored in the notebooks"
	@echo "make test      run ruff, mypy, the tests and the chapters"
	@echo "make lab       open the chapters in JupyterLab"
	@echo "make bench     measure speed and memory (some of it: BENCH=peer)"
	@echo "make outputs   refresh the stored outputs (of one chapter: CHAPTER=02)"
	@echo "make clean     delete the built pages"

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(READY): requirements.txt pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -r requirements.txt
	$(BIN)/python -m pip install --no-deps -e .
	touch $@

book: $(READY)
	$(BUILD)
	$(OPEN)

pages: $(READY)
	mkdir -p _build
	sed 's/execute_notebooks: force/execute_notebooks: "off"/' _config.yml > _build/stored.yml
	$(BUILD) --config _build/stored.yml
	$(OPEN)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(BIN)/pytest --nbval

lab: $(READY)
	$(BIN)/jupyter lab book

bench: $(READY)
	$(BIN)/python -m pip install --no-deps deepinv==0.5.0
	$(BIN)/python -m benchmarks $(BENCH)

outputs: $(READY)
	$(BIN)/python book/refresh.py book/$(CHAPTER)*.ipynb

clean:
	rm -rf _build
