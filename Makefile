PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
READY := $(VENV)/.ready
SHORT := $(BIN)/pytest -q -m "short or cluster"
export SPARK_LOCAL_IP := 127.0.0.1

.PHONY: demo test lint setup java test-cluster test-connect test-spark35 test-pandas3

demo: setup
	$(BIN)/python examples/demo.py

test: setup
	$(BIN)/pytest -q

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-cluster test-connect: test-%: setup
	LBF_TEST_SPARK=$* $(SHORT) tests/spark

test-spark35 test-pandas3: test-%: setup $(VENV)/%
	PYTHONPATH=$(abspath $(VENV))/$* $(SHORT)

# Another version goes in a folder of its own, ahead of the venv's on the path.
$(VENV)/spark35: | $(READY)
	$(BIN)/pip install -q --target $@ pyspark==3.5.10

$(VENV)/pandas3: | $(READY)
	$(BIN)/pip install -q --target $@ --no-deps pandas==3.1.2

setup: java $(READY)

java:
	@"$${JAVA_HOME:+$$JAVA_HOME/bin/}java" -version 2>&1 | grep -Eq 'version "(1[7-9]|[2-9][0-9])' || \
		{ echo "Spark needs Java 17 or later: install a JDK, or point JAVA_HOME at one." >&2; exit 1; }

$(READY): pyproject.toml requirements-dev.txt $(wildcard lbf_spark/jvm/filter/lbfspark/*.java) | java
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --disable-pip-version-check -r requirements-dev.txt -e .
	touch $@
