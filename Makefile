PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# What `make test` installs beside the test tools. Tests of an absent extra are skipped.
EXTRAS ?= cluster s3

KERNEL := setup.py $(wildcard model_store/hotset_store/packed/*.[ch])
SOURCES := pyproject.toml constraints.txt $(KERNEL)
# The mark that these extras are installed. One call of pip takes them all, as each builds the kernel.
comma := ,
installed = $(VENV)/.installed-$(subst $() ,$(comma),$(sort $(1)))

.PHONY: demo test lint stubs bench clean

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

bench: $(call installed,bench)
	$(BIN)/python -m benchmarks.serving --plot docs/img/serving.png
	$(BIN)/python -m benchmarks.loading
	$(BIN)/python -m benchmarks.kernel
	$(BIN)/python -m benchmarks.scoring

clean:
	rm -rf $(VENV) build dist benchmarks/work

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(VENV)/.installed-%: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[$*]'
	touch $@
