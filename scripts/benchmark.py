"""Speed, as ratios measured side by side on whatever device JAX finds. Needs the benchmark extra.

Usage: python scripts/benchmark.py [--write] [PART ...]
"""

import argparse
import importlib
import re
from pathlib import Path

import jax
from benchmarks.timing import PRINTED

PARTS = ["regions", "peer", "difficult", "mpc", "mismatch", "solves", "sensors", "decision"]
PARTS += ["large", "growth", "kernel", "reachability", "options", "slider"]
PAGE = Path(__file__).parents[1] / "docs" / "performance.md"


def write(part: str, lines: list[str]) -> None:
    """Put a part's tables between its marks in the manual."""
    marks = f"<!-- {part} -->\n", f"\n<!-- end of {part} -->"
    tables = "\n".join(lines) + "\n"
    text = re.sub(".*?".join(marks), lambda _: tables.join(marks), PAGE.read_text(), flags=re.S)
    PAGE.write_text(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all by default")
    parser.add_argument("--write", action="store_true", help=f"rewrite the tables of {PAGE.name}")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {PARTS}")
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}; float64 unless it says so")
    for part in arguments.parts or PARTS:
        PRINTED.clear()
        importlib.import_module(f"benchmarks.{part}").main()
        if arguments.write:
            write(part, PRINTED)
