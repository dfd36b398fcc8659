"""Figures as HTML, for reports and notebooks."""

import base64
import io
from abc import ABC, abstractmethod
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width: float, height: float) -> "Figure":
    """In inches. matplotlib loads only now, and pyplot never does."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def embedded(figure: "Figure", description: str, dpi: int = 130) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="jpeg", dpi=dpi, bbox_inches="tight", pil_kwargs={"quality": 88})
    return f'<img alt="{escape(description)}" src="{data_address(buffer.getvalue())}">'


def data_address(jpeg: bytes) -> str:
    return f"data:image/jpeg;base64,{base64.b64encode(jpeg).decode()}"


class Displayed(ABC):
    """A result that a notebook shows as its text and its plot."""

    @abstractmethod
    def plot(self) -> "Figure":
        """A matplotlib figure."""

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>{embedded(self.plot(), type(self).__name__, 75)}"
