"""Join two tables through a filter. For the flags, see `lbf-spark join --help`."""

import sys

from lbf_spark.cli import main

if __name__ == "__main__":
    main(["join", *sys.argv[1:]])
