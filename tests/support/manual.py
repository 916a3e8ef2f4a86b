"""Runs the manual's examples. As a script, it rewrites the output shown under them."""

import contextlib
import io
import re
import shlex
import tempfile
import warnings
from pathlib import Path

from panelwise.cli import main

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```\n)?", re.M | re.S
)


def run_command(line):
    program, *arguments = shlex.split(line)
    assert program == "panelwise"
    try:
        main(arguments)
    except SystemExit as stop:
        assert not stop.code, line


def outputs(text):
    """Each example of a page, with what it prints. They share a namespace and an empty folder."""
    namespace, found = {"__name__": "__main__"}, []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for example in EXAMPLE.finditer(text):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                if example["language"] == "python":
                    exec(example["code"], namespace)
                else:
                    for line in example["code"].splitlines():
                        run_command(line)
            found.append((example, "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())))
    return found


def refresh(page):
    text = page.read_text("utf-8")
    for example, printed in reversed(outputs(text)):
        if example["shown"] is not None:
            text = text[: example.start("shown")] + printed + text[example.end("shown") :]
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for page in PAGES:
        refresh(page)
