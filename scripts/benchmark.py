"""Speed, as ratios measured side by side on whatever device JAX finds. Needs the benchmark extra.

Usage: python scripts/benchmark.py [--against COMMIT] [PART ...]
"""

import argparse
import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax

PARTS = ["again", "regions", "peer", "difficult", "limits", "ridden", "chance", "mpc", "mismatch"]
PARTS += ["solves", "sensors", "decision", "large", "growth", "kernel", "reachability", "options"]
PARTS += ["parameters", "slider", "simulator", "simulators", "field", "kolmogorov", "paper"]


def run_at(commit: str, part: str) -> None:
    """Run a part of the benchmark as an earlier commit has it, on that commit's library."""
    print(f"\nAt {commit}:", flush=True)
    root = Path(__file__).resolve().parent.parent
    archive = subprocess.check_output(["git", "archive", commit], cwd=root)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        command = [sys.executable, "scripts/benchmark.py", part]
        subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": folder}, check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all by default")
    parser.add_argument(
        "--against", metavar="COMMIT", help="run each part there too, straight after"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {PARTS}")
    os.environ["JAXPOD_CACHE"] = ""  # or a cold solve would load its programs
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}; float64 unless it says so")
    for part in arguments.parts or PARTS:
        importlib.import_module(f"benchmarks.{part}").main()
        if arguments.against:
            run_at(arguments.against, part)
