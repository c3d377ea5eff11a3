"""The `jaxpod` command."""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import matplotlib

from .. import paper
from .._export.export import export
from .._files.saved.controller import load
from .arguments import parse
from .run import run


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(sys.argv[1:] if argv is None else argv)
    jax.config.update("jax_enable_x64", True)
    matplotlib.use("Agg")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _say("warning", message)
            if arguments.cache:
                _cache_compilations()
            if arguments.command == "run":
                run(arguments)
            elif arguments.command == "export":
                settings = {"overwrite": arguments.overwrite, "precision": arguments.precision}
                export(load(arguments.controller), arguments.source, **settings)
            else:
                paper.reproduce(arguments.out)
    except (ValueError, OSError, MemoryError, jax.errors.JaxRuntimeError) as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _say(kind: str, message: Any) -> None:
    print(f"jaxpod: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _cache_compilations() -> None:
    usual = {
        "darwin": Path.home() / "Library" / "Caches",
        "win32": Path.home() / "AppData" / "Local",
    }.get(sys.platform, Path.home() / ".cache")
    folder = Path(os.environ.get("XDG_CACHE_HOME") or usual) / "jaxpod"
    # Private, because JAX runs the machine code that it finds there.
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
