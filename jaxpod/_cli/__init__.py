"""The `jaxpod` command."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import matplotlib

from .. import paper
from .._base.store import users_store
from .._export.export import export
from .._files.saved.controller import load
from .arguments import parse
from .learn import learn_from_fmu
from .run import run


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(sys.argv[1:] if argv is None else argv)
    jax.config.update("jax_enable_x64", True)
    matplotlib.use("Agg")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _say("warning", message)
            if arguments.command == "run":
                run(arguments)
            elif arguments.command == "export":
                settings = {
                    x: getattr(arguments, x)
                    for x in ("overwrite", "precision", "inputs", "outputs")
                }
                export(load(arguments.controller), arguments.source, **settings)
            elif arguments.command == "learn":
                learn_from_fmu(arguments)
            elif arguments.command == "cache":
                _show_store(arguments.clear)
            else:
                paper.reproduce(arguments.out)
    except (ValueError, OSError, ImportError, MemoryError, jax.errors.JaxRuntimeError) as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _say(kind: str, message: Any) -> None:
    print(f"jaxpod: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _show_store(is_cleared: bool) -> None:
    if (store := users_store()) is None:
        print("JAXPOD_CACHE is empty, so no compiled programs are kept.")
        return
    if is_cleared:
        store.shrink(0)
    sizes, most = store.sizes().values(), store.capacity / 1e6
    print(f"{store.folder}: {len(sizes)} programs, {sum(sizes) / 1e6:.1f} MB of {most:.0f} MB")
