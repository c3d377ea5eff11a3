"""Measure the manual's tables afresh. All of them take about three hours.

Usage: python scripts/tables.py [WORD ...]

Each table follows a comment that holds the command which prints it. Given words, only the commands
that hold one are run. A command that needs a variable which is not set is left out.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TABLE = re.compile(r"<!-- (scripts/[^\n]*) -->\n.*?<!-- end -->", re.S)


def printed_tables(command: str) -> str:
    """Run a script, show what it prints, and keep the tables and their titles."""
    words, kept = [sys.executable, "-u", *map(os.path.expandvars, command.split())], ""
    with subprocess.Popen(words, cwd=ROOT, stdout=subprocess.PIPE, text=True) as script:
        for line in script.stdout or ():
            print(line, end="", flush=True)
            kept += f"\n{line}\n" if line.startswith("*") else line * line.startswith("|")
    if script.returncode:
        raise SystemExit(f"{command} failed, so its table is left as it was.")
    return kept


def refresh(page: Path, command: str) -> None:
    if unset := [name for name in re.findall(r"\$(\w+)", command) if name not in os.environ]:
        print(f"Left out, since {unset[0]} is not set: {command}")
        return
    new = f"<!-- {command} -->\n{printed_tables(command)}\n<!-- end -->"
    page.write_text(TABLE.sub(lambda old: new if old[1] == command else old[0], page.read_text()))


if __name__ == "__main__":
    os.environ["JAXPOD_CACHE"] = ""  # or a cold solve would load its programs
    for page in sorted(ROOT.glob("docs/*.md")):
        for command in TABLE.findall(page.read_text()):
            if any(word in command for word in sys.argv[1:] or [""]):
                refresh(page, command)
