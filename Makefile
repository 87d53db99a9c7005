PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2
BIN := $(abspath $(VENV))/bin
READY := $(VENV)/.ready
SHORT := $(BIN)/pytest -q -m "short or cluster"
ICEBERG := $(abspath $(VENV))/iceberg
ICEBERG_TESTS := $(BIN)/pytest -q -m server tests/servers/test_iceberg.py
SPOTLESS := mvn -B -q -f lbf_spark/jvm/pom.xml spotless
export SPARK_LOCAL_IP := 127.0.0.1

.PHONY: demo test lint format setup java test-cluster test-connect test-servers test-iceberg
.PHONY: test-spark35 test-spark40 test-spark41 test-pandas3

demo: setup
	$(BIN)/python examples/demo.py

# A Spark test mostly waits on one core, so two workers, each with a session, halve the time.
test: setup
	$(BIN)/pytest -q -n $(WORKERS) --dist loadfile

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(SPOTLESS):check

format: setup
	$(BIN)/ruff format .
	$(SPOTLESS):apply

test-cluster test-connect: test-%: setup
	LBF_TEST_SPARK=$* $(SHORT) tests/spark

test-spark35 test-spark40 test-spark41: test-%: setup $(VENV)/%
	PYTHONPATH=$(abspath $(VENV))/$* $(SHORT)

# The plugin and the jobs' files don't meet pandas.
test-pandas3: setup $(VENV)/pandas3
	PYTHONPATH=$(abspath $(VENV))/pandas3 $(BIN)/pytest -q tests/filter/keys tests/filter/test_tables.py
	PYTHONPATH=$(abspath $(VENV))/pandas3 $(SHORT) --ignore tests/spark/plugin --ignore tests/cli \
		--ignore tests/spark/join/test_same_result.py

# Needs Maven, and Debian's postgresql and libpostgresql-jdbc-java.
test-servers: setup $(VENV)/servers
	LBF_TEST_JARS=/usr/share/java/postgresql.jar \
		$(BIN)/pytest -q -m server tests/servers --ignore tests/servers/test_iceberg.py
	LBF_TEST_SPARK=connect $(BIN)/pytest -q -m server tests/servers/test_object_store.py

# Iceberg has a jar for each Spark, and none yet for one newer than 4.1.
test-iceberg: setup $(VENV)/spark35 $(VENV)/spark41 $(VENV)/iceberg
	PYTHONPATH=$(abspath $(VENV))/spark35 LBF_TEST_JARS=$$(ls $(ICEBERG)/*3.5_2.12*) $(ICEBERG_TESTS)
	PYTHONPATH=$(abspath $(VENV))/spark41 LBF_TEST_JARS=$$(ls $(ICEBERG)/*4.1_2.13*) $(ICEBERG_TESTS)

$(VENV)/servers: | $(READY)
	$(BIN)/pip install -q 'moto[server]==5.2.7'
	touch $@

$(VENV)/iceberg: | $(READY)
	for spark in 3.5_2.12 4.1_2.13; do mvn -B -q dependency:copy -DoutputDirectory=$(ICEBERG).partial \
		-Dartifact=org.apache.iceberg:iceberg-spark-runtime-$$spark:1.12.0 || exit; done
	mv $(ICEBERG).partial $@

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

$(READY): pyproject.toml requirements-dev.txt $(wildcard lbf_spark/jvm/filter/lbfspark/*/*.java) | java
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --disable-pip-version-check -r requirements-dev.txt -e .
	touch $@
