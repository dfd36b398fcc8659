"""The bar that shows how much of an output is done."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

#: Is told of each so many pixels that are done.
Advance = Callable[[int], None]


@contextmanager
def progress_bar(label: str, pixels: int, show: bool | None) -> Iterator[Advance]:
    """`show=None` draws the bar only on a terminal or in a notebook."""
    console = Console(file=sys.stderr)
    visible = console.is_terminal or console.is_jupyter if show is None else show
    with Progress(console=console, disable=not visible) as bar:
        task = bar.add_task(escape(label), total=pixels)
        yield lambda done: bar.advance(task, done)
