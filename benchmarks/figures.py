"""Run every benchmark of docs/performance.md, and write its tables there.

Each block starts with a comment that holds its command, and ends with `<!-- end -->`.
Run this on an idle machine. With words as arguments, it runs only the commands that contain one.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
PAGE = HERE.parent / "docs/performance.md"
BLOCK = re.compile(r"<!-- (\w+\.py[^\n]*?) -->\n.*?<!-- end -->", re.DOTALL)


def measured(command: str) -> str:
    print(command, flush=True)
    script, *arguments = shlex.split(command)
    run = [sys.executable, HERE / script, *arguments]
    # Iceberg has no jar yet for the newest Spark.
    older = {"PYTHONPATH": str(Path(sys.prefix, "spark41"))} if "iceberg" in arguments else {}
    output = subprocess.run(
        run, check=True, stdout=subprocess.PIPE, text=True, cwd=HERE.parent, env=os.environ | older
    ).stdout
    print(output, flush=True)
    # What comes before the first table is progress.
    return (
        f"<!-- {command} -->\n{output[output.index('| ') :].strip()}\n\n`{command}`\n<!-- end -->"
    )


def main() -> None:
    for block in list(BLOCK.finditer(PAGE.read_text())):
        if any(word in block[1] for word in sys.argv[1:] or [""]):
            new = measured(block[1])
            PAGE.write_text(PAGE.read_text().replace(block[0], new))


if __name__ == "__main__":
    main()
