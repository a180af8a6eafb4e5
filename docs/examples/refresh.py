"""Runs pages of the manual, and writes what they print and draw back into them. All their data are SYNTHETIC.

    python docs/examples/refresh.py docs/graphs.md docs/tutorials/*.md

Each `python` block that prints gets its output in the `text` block below it. A picture that the page both saves and
shows is copied beside it. Blocks marked `py` need real files, and are not run.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

from sceam.cli import main

BLOCK = re.compile(r"^(```python\n(.*?)^```\n)(?:\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)
AFTER_QUICK_START = ("saving.md", "plots.md")


def run(page, namespace):
    """The page's text with new outputs."""

    def with_output(match):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(match[2], page.name, "exec"), namespace)
        output = "\n".join(line.rstrip() for line in printed.getvalue().splitlines())
        return match[1] + f"\n```text\n{output}\n```\n" * bool(output)

    return BLOCK.sub(with_output, page.read_text("utf-8"))


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        namespace = {"__name__": "manual"}
        if page.name in ("quick-start.md", *AFTER_QUICK_START):
            main(["init"])
            sys.path.insert(0, folder)
            sys.modules.pop("stock", None)
        if page.name in AFTER_QUICK_START:
            run(page.with_name("quick-start.md"), namespace)
        page.write_text(text := run(page, namespace), "utf-8")
        for name in re.findall(r"\]\(([\w-]+\.png)\)", text):
            if Path(name).exists():
                shutil.copyfile(name, page.with_name(name))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())
