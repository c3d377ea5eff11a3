"""The progress bar."""

import sys
from typing import Any


def progress_bar(description: str, total: int | None, show: bool | None) -> Any:
    """A tqdm bar. With `show=None` it appears after a second, on a terminal or in Jupyter."""
    from tqdm.auto import tqdm  # Imported late: in Jupyter it loads the widgets.

    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        desc=description,
        total=total,
        leave=False,
        disable=not (watched if show is None else show),
        delay=0 if show else 1,
    )
