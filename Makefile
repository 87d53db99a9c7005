PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2
HADOOP_TESTS ?= not client
BIN := $(abspath $(VENV))/bin
READY := $(VENV)/.ready
SHORT := $(BIN)/pytest -q -m "short or cluster"
JARS := $(abspath $(VENV))/jars
SERVERS := $(BIN)/pytest -q -m server
JAVA11_HOME ?= $(abspath $(VENV))/java11/lib/jvm
MAVEN := mvn -B -q -f lbf_spark/jvm/pom.xml
export SPARK_LOCAL_IP := 127.0.0.1

.PHONY: demo test test-jvm lint format setup java downloads test-cluster test-connect test-servers
.PHONY: test-hive test-kubernetes
.PHONY: test-formats test-formats35 test-iceberg test-delta test-hadoop test-comet test-docs
.PHONY: test-generators40 test-generators41 test-spark35 test-spark40 test-spark41 test-pandas3

demo: setup
	$(BIN)/python examples/demo.py

# A Spark test mostly waits on one core, so two workers, each with a session, halve the time.
test: setup
	$(BIN)/pytest -q -n $(WORKERS) --dist loadfile

# Needs Maven, as lint and format do.
test-jvm: java
	$(MAVEN) test

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(MAVEN) spotless:check

format: setup
	$(BIN)/ruff format .
	$(MAVEN) spotless:apply

# Only the parts that depend most on separate executors, to keep CI short.
test-cluster: setup
	LBF_TEST_SPARK=cluster LBF_TEST_TABLES=50:58 $(SHORT) \
		tests/spark/plugin tests/spark/probe/test_engines.py tests/spark/shipping \
		$(foreach name,hints explaining refreshing skipping_limits ranges everyday,--ignore tests/spark/plugin/test_$(name).py)

test-connect: setup
	LBF_TEST_SPARK=connect $(SHORT) tests/spark

# The tables of a Hive catalog, in the random plans too.
test-hive: setup
	LBF_TEST_CATALOG=hive LBF_TEST_SEEDS=100:140 $(BIN)/pytest -q -k "not nothing_behind" \
		tests/spark/plugin/test_everyday.py tests/spark/plugin/test_random_plans.py

# On Java 11, as several managed platforms ship it.
test-spark35: setup $(VENV)/spark35 $(JAVA11_HOME)/bin/java
	JAVA_HOME=$(JAVA11_HOME) PYTHONPATH=$(abspath $(VENV))/spark35 LBF_TEST_SEEDS=50:75 \
		LBF_TEST_TABLES=10:30 $(SHORT) --ignore tests/filter -k "not nothing_behind"

test-spark40 test-spark41: test-%: setup $(VENV)/%
	PYTHONPATH=$(abspath $(VENV))/$* LBF_TEST_SEEDS=50:75 $(SHORT)

# Only the random plans and tables and the engines' keys, so that CI touches every Spark line.
test-generators40 test-generators41: test-generators%: setup $(VENV)/spark%
	PYTHONPATH=$(abspath $(VENV))/spark$* LBF_TEST_SEEDS=75:100 LBF_TEST_TABLES=30:50 $(SHORT) \
		-k "not (nothing_behind or indexed)" tests/spark/join/test_key_types.py \
		tests/spark/plugin/test_random_plans.py tests/spark/plugin/test_random_tables.py

# Only what uses pandas most, with the UDF that takes pandas and not Arrow.
test-pandas3: setup $(VENV)/pandas3
	PYTHONPATH=$(abspath $(VENV))/pandas3 LBF_TEST_UDF=pandas $(SHORT) tests/filter tests/spark/probe \
		tests/spark/building tests/spark/join/test_key_types.py

# Needs Debian's postgresql and libpostgresql-jdbc-java.
test-servers: setup $(VENV)/servers
	LBF_TEST_JARS=/usr/share/java/postgresql.jar \
		$(SERVERS) tests/servers
	LBF_TEST_SPARK=connect $(SERVERS) tests/servers/test_object_store.py

# The pages, the wheel, the jobs and the notebook, each in processes of its own.
test-docs: setup
	$(SERVERS) tests/product tests/spark/plugin/test_extension.py

test-formats: test-formats35 test-iceberg test-delta

test-formats35: setup $(VENV)/spark35 $(VENV)/jars/formats35
	PYTHONPATH=$(abspath $(VENV))/spark35 LBF_TEST_JARS="$(JARS)/formats35/*" \
		$(BIN)/pytest -q -m "short and server" tests/formats

# Iceberg has no jar yet for a Spark newer than 4.1.
test-iceberg: setup $(VENV)/spark41 $(VENV)/jars/iceberg
	PYTHONPATH=$(abspath $(VENV))/spark41 LBF_TEST_JARS="$(JARS)/iceberg/*" $(SERVERS) tests/formats -k iceberg

test-delta: setup $(VENV)/jars/delta
	LBF_TEST_JARS="$(JARS)/delta/*" $(SERVERS) tests/formats -k delta

# With HADOOP_TESTS= it runs YARN's client mode too, which differs little from a local cluster.
test-hadoop: setup $(VENV)/servers $(VENV)/jars/minicluster $(VENV)/jars/s3a
	LBF_TEST_HADOOP="$(JARS)/minicluster/*" LBF_TEST_JARS="$(JARS)/s3a/*" $(SERVERS) tests/hadoop \
		-k "$(HADOOP_TESTS)"

# A real API server, whose pods run as local processes.
test-kubernetes: setup $(VENV)/kubernetes
	LBF_TEST_KUBERNETES=$(abspath $(VENV))/kubernetes/bin $(SERVERS) tests/kubernetes

test-comet: setup $(VENV)/spark41 $(VENV)/jars/comet
	PYTHONPATH=$(abspath $(VENV))/spark41 LBF_TEST_JARS="$(JARS)/comet/*" $(SERVERS) tests/accelerators

downloads: $(addprefix $(VENV)/,spark35 spark41 spark40 servers pandas3 kubernetes) $(JAVA11_HOME)/bin/java \
	$(addprefix $(VENV)/jars/,formats35 iceberg delta minicluster s3a)

$(VENV)/servers: | $(READY)
	$(BIN)/pip install -q 'moto[server]==5.2.7'
	touch $@

formats35 := org.apache.iceberg:iceberg-spark-runtime-3.5_2.12:1.12.0 \
	io.delta:delta-spark_2.12:3.3.2 io.delta:delta-storage:3.3.2
iceberg := org.apache.iceberg:iceberg-spark-runtime-4.1_2.13:1.12.0
delta := io.delta:delta-spark_4.3_2.13:4.5.0 io.delta:delta-storage:4.5.0
minicluster := org.apache.hadoop:hadoop-client-minicluster:3.5.0 org.mockito:mockito-core:4.11.0 \
	org.junit.jupiter:junit-jupiter-api:5.13.3 org.opentest4j:opentest4j:1.3.0 \
	$(foreach part,prov pkix util,org.bouncycastle:bc$(part)-jdk18on:1.82)
s3a := org.apache.hadoop:hadoop-aws:3.5.0 software.amazon.awssdk:bundle:2.35.4 \
	software.amazon.s3.analyticsaccelerator:analyticsaccelerator-s3:1.3.1
comet := org.apache.datafusion:comet-spark-spark4.1_2.13:1.2.0

# The jars of the variable with the folder's name. Needs Maven.
$(VENV)/jars/%: | $(READY)
	for jar in $($*); do mvn -B -q dependency:copy -Dartifact=$$jar -DoutputDirectory=$@.partial || exit; done
	mv $@.partial $@

# Another version goes in a folder of its own, ahead of the venv's on the path. Its workers import
# from that folder too: before 4.3, each task spends a while reading PySpark's zip files again.
spark35 := pyspark==3.5.10
spark40 := --no-deps pyspark==4.0.5
spark41 := --no-deps pyspark==4.1.4
$(VENV)/spark%: | $(READY)
	$(BIN)/pip install -q --target $@ $(spark$*)
	rm $@/pyspark/python/lib/*.zip

# Needs micromamba, unless JAVA11_HOME names a JDK 11 that is installed.
$(abspath $(VENV))/java11/lib/jvm/bin/java: | $(READY)
	micromamba create -y -q -p $(abspath $(VENV))/java11 -c conda-forge openjdk=11

# Needs micromamba.
$(VENV)/kubernetes: | $(READY)
	micromamba create -y -q -p $(abspath $@) -c conda-forge kubernetes-server=1.34 etcd bubblewrap

$(VENV)/pandas3: | $(READY)
	$(BIN)/pip install -q --target $@ --no-deps pandas==3.1.2

setup: java $(READY)

java:
	@"$${JAVA_HOME:+$$JAVA_HOME/bin/}java" -version 2>&1 | grep -Eq 'version "(1[7-9]|[2-9][0-9])' || \
		{ echo "Spark 4 needs Java 17 or later: install a JDK, or point JAVA_HOME at one." >&2; exit 1; }

$(READY): pyproject.toml requirements-dev.txt $(wildcard lbf_spark/jvm/filter/lbfspark/*/*.java) | java
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --disable-pip-version-check -r requirements-dev.txt -e .
	touch $@
