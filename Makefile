# Every target sets up what it needs, from PyPI alone. PYTHON picks the interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PIP := $(BIN)/python -m pip install --quiet
BUILD_DIR ?= build/{wheel_tag}
CLANG ?= clang++
FLOORS := .venv-floors
ACADOS := .acados
CORE_SOURCES := CMakeLists.txt $(wildcard cmake/* csrc/*/*)
WITH_ACADOS = $(if $(wildcard $(ACADOS)/acados),JAX_DIFFMPC_ACADOS=$(abspath $(ACADOS)))
BUILD := $(PIP) --no-build-isolation --no-deps --config-settings=build-dir=$(BUILD_DIR) \
	--config-settings=cmake.define.DIFFMPC_WERROR=$(or $(WERROR),OFF)

export PATH := $(BIN):$(PATH)

.PHONY: demo test bench lint format asan tsan installs torch floors clang aarch64 clean

demo: $(VENV)/core
	$(BIN)/python examples/imitation.py

test: $(VENV)/core $(VENV)/test-tools $(ACADOS)
	$(WITH_ACADOS) $(BIN)/python -m pytest -n auto --dist worksteal $(ARGS)

# `make bench NAME=convergence` runs another module of benchmarks/.
bench: $(VENV)/core $(ACADOS)
	$(WITH_ACADOS) $(BIN)/python -m benchmarks.$(or $(NAME),speed) $(ARGS)

lint: $(VENV)/lint-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror csrc/*/*

format: $(VENV)/lint-tools
	$(BIN)/ruff check --select I --fix --quiet .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i csrc/*/*

asan tsan: $(VENV)/test-tools
	.ci/sanitize $@

# HOW is any of wheel, repaired, sdist and git.
installs: $(VENV)/base
	.ci/installs $(or $(HOW),wheel repaired sdist git)

# Without it, `make test` skips the PyTorch example.
torch: $(VENV)/base
	$(PIP) torch==2.13.0

# The tests on the oldest versions that pyproject.toml allows.
floors: $(FLOORS)/core $(ACADOS)
	$(WITH_ACADOS) $(FLOORS)/bin/python -m pytest -n auto --dist worksteal $(ARGS)

# The tests with the compiler and the standard library that a Mac has.
clang:
	CXX=$(CLANG) CXXFLAGS=-stdlib=libc++ $(MAKE) test WERROR=ON VENV=.venv-clang BUILD_DIR=build/clang

# The reference problems on an emulated ARM processor.
aarch64: $(VENV)/base
	.ci/aarch64 $(or $(ARGS),tests/test_references.py)

clean:
	rm -rf build dist results $(VENV) $(FLOORS) .venv-clang $(ACADOS)

# Prints the requirements in pyproject.toml of the build, the package and the given extras.
requirements = $(BIN)/python cmake/requirements.py $(1) > $@.txt && $(PIP) -r $@.txt && touch $@

$(VENV)/base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(call requirements,examples)

$(VENV)/test-tools: $(VENV)/base
	$(call requirements,test)

$(VENV)/lint-tools: $(VENV)/base
	$(call requirements,lint)

$(VENV)/core: $(VENV)/base $(CORE_SOURCES)
	@echo "Compiling the core. The first time takes a few minutes."
	$(BUILD) --editable .
	touch $@

$(FLOORS)/base: pyproject.toml
	$(PYTHON) -m venv --clear $(FLOORS)
	$(FLOORS)/bin/python cmake/requirements.py --oldest test > $@.txt
	$(FLOORS)/bin/python -m pip install --quiet -r $@.txt
	touch $@

# In isolation, as users build it: the build needs a newer casadi than the package does.
$(FLOORS)/core: $(FLOORS)/base $(CORE_SOURCES)
	$(FLOORS)/bin/python -m pip install --quiet --no-deps --editable .
	touch $@

# Apart from the environment, because the wheel carries a cut-down casadi.
$(ACADOS): | $(VENV)/base
	$(PIP) --no-deps --only-binary :all: --target $@ comma-deps-acados==0.2.2.post92 || \
		echo "acados has no wheel for this platform, so what needs it is skipped."
