"""The progress bar."""

import sys
from typing import Any


def is_watched() -> bool:
    """Tell whether this is a terminal or a notebook."""
    return sys.stderr.isatty() or "ipykernel" in sys.modules


def progress_bar(
    description: str, total: int | None, show: bool | None, layout: str | None = None
) -> Any:
    """A tqdm bar. With `show=None` it appears after a second, on a terminal or in Jupyter."""
    from tqdm.auto import tqdm  # Imported late: in Jupyter it loads the widgets.

    return tqdm(
        desc=description,
        total=total,
        leave=False,
        disable=not (is_watched() if show is None else show),
        delay=0 if show else 1,
        bar_format=layout,
        miniters=1,
    )
