PYTHON ?= python3
BIN := .venv/bin
STUBS := .venv/stubs
PORTS := rp2 stm32
FIRMWARE_MYPY := $(BIN)/mypy firmware --config-file firmware/mypy.ini
export OMP_NUM_THREADS = 1
export OPENBLAS_NUM_THREADS = 1

fit = $(BIN)/ubms fit $(2:%=$(UBMS_DATA)/cells/$(1)/%*.csv) --sheet boards/cells/sheets/$(1).toml \
	--out boards/cells/$(1).toml --plot build/$(1).fit.html --overwrite

.PHONY: demo test quick lint types bench profiles setup clean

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
	$(BIN)/mypy host_tools bench
	MYPYPATH=$(STUBS)/rp2:firmware $(FIRMWARE_MYPY) --cache-dir .mypy_cache/rp2 --platform rp2 --exclude stm32
	MYPYPATH=$(STUBS)/stm32:firmware $(FIRMWARE_MYPY) --cache-dir .mypy_cache/stm32 --platform pyboard --exclude rp2

bench: setup  ## Cycles, memory, replay speed and the long studies; writes build/bench.json
	$(BIN)/python -m bench

profiles: setup  ## Fit the shipped cell profiles again, from the measured data in UBMS_DATA
	@test -d "$(UBMS_DATA)" || { echo "Set UBMS_DATA to the data: see boards/cells/README.md"; exit 2; }
	@mkdir -p build
	$(call fit,lg-18650hg2,ocv hppc charge mixed)
	$(call fit,a123-26650,ocv pulse charge dyn10 dyn20 udds)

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
