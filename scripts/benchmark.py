"""Speed, as ratios measured side by side on whatever device JAX finds. Needs the benchmark extra.

Usage: python scripts/benchmark.py [PART ...]
"""

import argparse
import importlib

import jax

PARTS = ["regions", "peer", "difficult", "limits", "chance", "mpc", "mismatch", "solves"]
PARTS += ["sensors", "decision", "large", "growth", "kernel", "reachability", "options"]
PARTS += ["parameters", "slider", "paper"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {PARTS}")
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}; float64 unless it says so")
    for part in arguments.parts or PARTS:
        importlib.import_module(f"benchmarks.{part}").main()
