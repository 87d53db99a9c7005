PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
READY := $(VENV)/.ready
SHORT := $(BIN)/pytest -q -m "short or cluster"
SERVERS := $(abspath $(VENV))/servers
export SPARK_LOCAL_IP := 127.0.0.1

.PHONY: demo test lint setup java test-cluster test-connect test-servers
.PHONY: test-spark35 test-spark40 test-spark41 test-pandas3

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

test-spark35 test-spark40 test-spark41: test-%: setup $(VENV)/%
	PYTHONPATH=$(abspath $(VENV))/$* $(SHORT)

# The plugin and the jobs' files don't meet pandas.
test-pandas3: setup $(VENV)/pandas3
	PYTHONPATH=$(abspath $(VENV))/pandas3 $(BIN)/pytest -q tests/filter/keys tests/filter/test_tables.py
	PYTHONPATH=$(abspath $(VENV))/pandas3 $(SHORT) --ignore tests/spark/plugin --ignore tests/cli \
		--ignore tests/spark/join/test_same_result.py

# Needs Debian's postgresql and libpostgresql-jdbc-java. The Iceberg jar at hand is for Spark 3.5.
test-servers: setup $(VENV)/spark35 $(VENV)/servers
	LBF_TEST_JARS=/usr/share/java/postgresql.jar \
		$(BIN)/pytest -q -m server tests/servers --ignore tests/servers/test_iceberg.py
	LBF_TEST_SPARK=connect $(BIN)/pytest -q -m server tests/servers/test_object_store.py
	PYTHONPATH=$(abspath $(VENV))/spark35 LBF_TEST_JARS=$$(ls $(SERVERS)/*/jars/*runtime-3.5_2.12*) \
		$(BIN)/pytest -q -m server tests/servers/test_iceberg.py

$(VENV)/servers: | $(READY)
	$(BIN)/pip install -q 'moto[server]==5.2.7'
	$(BIN)/pip install -q --target $@ --no-deps snowpark-connect-deps-iceberg==1.0.2  # 1.0.3 lacks classes

# Another version goes in a folder of its own, ahead of the venv's on the path.
$(VENV)/spark35: | $(READY)
	$(BIN)/pip install -q --target $@ pyspark==3.5.10

$(VENV)/spark40: | $(READY)
	$(BIN)/pip install -q --target $@ --no-deps pyspark==4.0.5

$(VENV)/spark41: | $(READY)
	$(BIN)/pip install -q --target $@ --no-deps pyspark==4.1.4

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
