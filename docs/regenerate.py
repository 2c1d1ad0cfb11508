"""Rewrite the printed output and the figures in the manual: python docs/regenerate.py [PAGE ...]

A page's Python blocks run in order, in one namespace. An `output` block holds what the block before it printed; if that
is a `console` block, its `rto` commands are run. A picture that a page shows is the file of that name that it saved.
"""

from __future__ import annotations

import io
import re
import shlex
import shutil
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

from click.testing import CliRunner

from rto.cli import main as rto_command

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_BLOCK = re.compile(r"^```(python|console)\n((?:(?!^```).)*)^```\n(\n```output\n(?:(?!^```).)*^```\n)?", re.S | re.M)
_FILE_NAME = re.compile(r"# (\w+\.py)\n")  # A block that opens with this is saved under that name.


def with_fresh_output(page: Path, folder: Path) -> str:
    """Run a page in an empty folder, and return its text with today's output."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    namespace: dict[str, object] = {"__name__": "__main__"}

    def run(block: re.Match[str]) -> str:
        language, code, old_output = block.groups()
        printed = io.StringIO()
        if language == "python":
            if named := _FILE_NAME.match(code):
                Path(named[1]).write_text(code, encoding="utf-8")
            with redirect_stdout(printed):
                exec(compile(code, page.name, "exec"), namespace)
        elif old_output:
            printed.writelines(map(_command_output, re.findall(r"\brto (.*)", code)))
        return block[0].replace(old_output, f"\n```output\n{printed.getvalue()}```\n") if old_output else block[0]

    with chdir(folder):
        return _BLOCK.sub(run, page.read_text(encoding="utf-8"))


def _command_output(arguments: str) -> str:
    done = CliRunner().invoke(rto_command, shlex.split(arguments), catch_exceptions=False)
    if done.exit_code:
        raise RuntimeError(f"rto {arguments} failed:\n{done.output}")
    return done.stdout


def regenerate(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        text = with_fresh_output(page, Path(folder))
        page.write_text(text, encoding="utf-8", newline="\n")
        for picture in map(Path, re.findall(r"!\[[^]]*\]\(([^)]+)\)", text)):
            if (saved := Path(folder, picture.name)).exists():
                shutil.copyfile(saved, page.parent / picture)


if __name__ == "__main__":
    for chosen in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if "```output" in chosen.read_text(encoding="utf-8"):
            regenerate(chosen)
