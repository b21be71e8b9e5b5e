PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# What `make test` installs beside the test tools. Tests of an absent extra are skipped.
EXTRAS ?= cluster s3

# What users may have in the same environment. Without a floor, a resolver could pick an old release.
PEERS := kserve>=0.21 mlserver>=1.7 tritonclient[all]>=2.75 mlflow>=3.18

SOURCES := pyproject.toml constraints.txt setup.py $(wildcard */hotset*/*/*.[ch])
# The mark that these extras are installed. One call of pip takes them all, as each compiles the C.
comma := ,
installed = $(VENV)/.installed-$(subst $() ,$(comma),$(sort $(1)))
INSTALL := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable
RESOLVE := $(BIN)/uv pip compile --python $(BIN)/python pyproject.toml

# Only what is imported gets compiled, and it is kept: every test of a command starts Python anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint stubs dist check-wheel check-oldest check-peers bench clean

demo: $(VENV)/.installed
	$(BIN)/hotset demo

test: $(call installed,test $(EXTRAS))
	$(BIN)/pytest -n 3 --dist loadfile

lint: $(call installed,lint $(EXTRAS))
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	PYTHON=$(abspath $(BIN))/python protos/generate.sh --check

stubs: $(call installed,lint)
	PYTHON=$(abspath $(BIN))/python protos/generate.sh

# The wheel is built from the sdist. An old list of files in *.egg-info would add to both.
dist: $(call installed,dist $(EXTRAS))
	rm -rf dist *.egg-info
	REQUIRE_EXTENSIONS=1 $(BIN)/python -m build --quiet --installer uv
	PATH="$(abspath $(BIN)):$$PATH" auditwheel repair --wheel-dir dist dist/*-linux_*.whl
	rm dist/*-linux_*.whl

check-wheel: dist
	$(BIN)/pytest .ci/test_wheel.py

# The same, with the oldest release of each dependency that pyproject.toml allows.
check-oldest: dist
	mkdir -p build
	$(RESOLVE) --resolution lowest-direct > build/oldest.txt
	CONSTRAINTS=build/oldest.txt $(BIN)/pytest .ci/test_wheel.py

# One at a time, since KServe and MLServer conflict with each other. No peer is installed.
check-peers: $(call installed,dist $(EXTRAS))
	for peer in $(PEERS:%='%'); do echo "$$peer" | $(RESOLVE) --quiet - > /dev/null || exit; done

bench: $(call installed,bench)
	$(BIN)/python -m benchmarks.serving --plot docs/img/serving.png
	$(BIN)/python -m benchmarks.loading
	$(BIN)/python -m benchmarks.kernel
	$(BIN)/python -m benchmarks.explaining
	$(BIN)/python -m benchmarks.scoring

clean:
	rm -rf $(VENV) build dist benchmarks/work

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(SOURCES) | $(BIN)/pip
	$(INSTALL) .
	touch $@

$(VENV)/.installed-%: $(SOURCES) | $(BIN)/pip
	$(INSTALL) '.[$*]'
	touch $@

include interop.mk
