"""Build a filter and save it. For the flags, see `lbf-spark build --help`."""

import sys

from lbf_spark.cli import main

if __name__ == "__main__":
    main(["build", *sys.argv[1:]])
