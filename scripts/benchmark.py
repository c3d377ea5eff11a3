"""Speed, as ratios measured side by side on whatever device JAX finds. Needs the benchmark extra.

Usage: python scripts/benchmark.py [PART ...]
"""

import argparse
import importlib

import jax

PARTS = ["regions", "solves", "sensors", "decision", "large", "growth", "kernel", "reachability"]
PARTS += ["slider"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all by default")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {PARTS}")
    jax.config.update("jax_enable_x64", True)
    print(
        f"JAX {jax.__version__}, float64 unless a part says otherwise, "
        f"on {jax.devices()[0].device_kind}"
    )
    for part in parts:
        importlib.import_module(f"benchmarks.{part}").main()
