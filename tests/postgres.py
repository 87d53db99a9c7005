"""A throwaway PostgreSQL on loopback, for the server tests and the benchmark."""

import glob
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager

DRIVER = "/usr/share/java/postgresql.jar"


@contextmanager
def running():
    """Gives its JDBC URL and a function that runs SQL."""
    found = sorted(glob.glob("/usr/lib/postgresql/*/bin"))
    if not found or not os.path.exists(DRIVER):
        raise SystemExit("Install Debian's postgresql and libpostgresql-jdbc-java.")
    user = "postgres" if os.geteuid() == 0 else None  # It refuses to run as root.
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]

    def call(tool, *arguments):
        command = [f"{found[-1]}/{tool}", *arguments]
        return subprocess.run(
            command, user=user, cwd=home, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    with tempfile.TemporaryDirectory() as home:
        if user:
            shutil.chown(home, user)
        call("initdb", "-D", "data", "-U", "lbf", "-A", "trust", "-E", "UTF8", "--no-sync")
        flags = f"-h 127.0.0.1 -p {port} -k {home} -c shared_preload_libraries=pg_stat_statements"
        call("pg_ctl", "-D", "data", "-l", "log", "-o", flags, "-w", "start")
        try:

            def sql(text):
                return call(
                    "psql", "-h", home, "-p", str(port), "-U", "lbf", "-Atc", text, "postgres"
                )

            sql("CREATE EXTENSION pg_stat_statements")
            yield f"jdbc:postgresql://127.0.0.1:{port}/postgres?user=lbf", sql
        finally:
            call("pg_ctl", "-D", "data", "-m", "immediate", "stop")


def rows_fetched(sql, table):
    """By the database's own count, since the last call."""
    reads = f"query ~ '^SELECT .* FROM {table}( |$)'"
    total = sql(f"SELECT coalesce(sum(rows), 0) FROM pg_stat_statements WHERE {reads}")
    sql("SELECT pg_stat_statements_reset()")
    return int(total)
