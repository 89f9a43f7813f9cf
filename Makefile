PYTHON ?= python3
BIN := .venv/bin
STUBS := .venv/stubs
PORTS := rp2 stm32
FIRMWARE_MYPY := $(BIN)/mypy firmware --config-file firmware/mypy.ini
export OMP_NUM_THREADS = 1
export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test quick lint types bench setup clean

demo: .venv/base  ## The firmware on a simulated pack: recorded, replayed and reported
	@mkdir -p build
	$(BIN)/ubms sim demo --record build/demo.ubms --overwrite
	$(BIN)/ubms replay build/demo.ubms --report build/demo.html

test: lint types  ## Lint, types and all tests
	$(BIN)/pytest -q -n auto --dist worksteal

quick: lint  ## Lint and the fast tests
	$(BIN)/pytest -q -n auto -m "not slow"

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: setup $(PORTS:%=$(STUBS)/%)
	$(BIN)/mypy host_tools
	MYPYPATH=$(STUBS)/rp2:firmware $(FIRMWARE_MYPY) --cache-dir .mypy_cache/rp2 --platform rp2 --exclude stm32
	MYPYPATH=$(STUBS)/stm32:firmware $(FIRMWARE_MYPY) --cache-dir .mypy_cache/stm32 --platform pyboard --exclude rp2

bench: setup  ## Cycles, memory, replay speed and the long studies; writes build/bench.json
	$(BIN)/python -m bench

setup: .venv/all  ## Create .venv with everything

.venv/base: pyproject.toml requirements.lock
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q --disable-pip-version-check -c requirements.lock -e .
	touch $@

.venv/all: .venv/base
	$(BIN)/pip install -q --disable-pip-version-check -c requirements.lock -e ".[dev]"
	touch $@

$(STUBS)/%: | .venv/base
	$(BIN)/pip install -q --disable-pip-version-check --no-deps --target $@ micropython-$*-stubs==1.25.0.post3

clean:
	rm -rf build dist .mypy_cache .pytest_cache .ruff_cache
