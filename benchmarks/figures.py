"""Run every benchmark that the docs quote, and write its tables into its page.

In a page, each block starts with a comment that holds its command, and ends with `<!-- end -->`.
Run this on an idle machine. With words as arguments, it runs only the commands that contain one.
"""

import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
PAGES = [HERE.parent / "docs" / name for name in ("performance.md", "size.md")]
BLOCK = re.compile(r"<!-- (\w+\.py[^\n]*?) -->\n.*?<!-- end -->", re.DOTALL)


def measured(command: str) -> str:
    print(command, flush=True)
    script, *arguments = command.split()
    run = [sys.executable, HERE / script, *arguments]
    output = subprocess.run(run, check=True, stdout=subprocess.PIPE, text=True).stdout
    print(output, flush=True)
    # What comes before the first table is progress.
    return (
        f"<!-- {command} -->\n{output[output.index('| ') :].strip()}\n\n`{command}`\n<!-- end -->"
    )


def main() -> None:
    for page in PAGES:
        for block in list(BLOCK.finditer(page.read_text())):
            if any(word in block[1] for word in sys.argv[1:] or [""]):
                new = measured(block[1])
                page.write_text(page.read_text().replace(block[0], new))


if __name__ == "__main__":
    main()
