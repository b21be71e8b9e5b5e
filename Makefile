PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# What `make test` installs beside the test tools. Tests of an absent extra are skipped.
EXTRAS ?= cluster s3

KERNEL := setup.py $(wildcard model_store/hotset_store/packed/*.[ch])
installed = $(addprefix $(VENV)/.installed-,$(1))

.PHONY: demo test lint stubs bench clean

demo: $(VENV)/.installed
	$(BIN)/hotset demo

test: $(call installed,test $(EXTRAS))
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

lint: $(call installed,lint $(EXTRAS))
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	PYTHON=$(abspath $(BIN))/python protos/generate.sh --check

stubs: $(call installed,lint)
	PYTHON=$(abspath $(BIN))/python protos/generate.sh

bench: $(call installed,bench)
	$(BIN)/python -m benchmarks.serving --plot docs/img/serving.png
	$(BIN)/python -m benchmarks.loading
	$(BIN)/python -m benchmarks.kernel
	$(BIN)/python -m benchmarks.scoring

clean:
	rm -rf $(VENV) build dist benchmarks/work

$(VENV)/.installed: pyproject.toml constraints.txt $(KERNEL)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[$*]'
	touch $@
