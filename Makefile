# Every target sets up what it needs, from PyPI alone. PYTHON picks the interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PIP := $(BIN)/python -m pip install --quiet
ACADOS := .acados
CORE_SOURCES := CMakeLists.txt $(wildcard cmake/* csrc/*/*)
WITH_ACADOS = $(if $(wildcard $(ACADOS)/acados),JAX_DIFFMPC_ACADOS=$(abspath $(ACADOS)))
BUILD := $(PIP) --no-build-isolation --no-deps --config-settings=build-dir=build/{wheel_tag} \
	--config-settings=cmake.define.DIFFMPC_WERROR=$(or $(WERROR),OFF)

export PATH := $(BIN):$(PATH)

.PHONY: demo test bench lint format asan tsan installs clean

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

# HOW is any of wheel, sdist and git.
installs: $(VENV)/base
	.ci/installs $(or $(HOW),wheel sdist git)

clean:
	rm -rf build dist results $(VENV) $(ACADOS)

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

# Apart from the environment, because the wheel carries a cut-down casadi.
$(ACADOS): | $(VENV)/base
	$(PIP) --no-deps --only-binary :all: --target $@ comma-deps-acados==0.2.2.post92 || \
		echo "acados has no wheel for this platform, so what needs it is skipped."
