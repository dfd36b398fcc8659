"""What every calibration returns."""

import os
import textwrap
from dataclasses import dataclass, field

from geonorm_dask.core.images import AnyImage
from geonorm_dask.core.types import Content
from geonorm_dask.geometry.sensors.scanner.instrument import Instrument
from geonorm_dask.io.raw.revising import revised
from geonorm_dask.io.writers.staging import write_text

FORMAT_VERSION = 1


@dataclass(frozen=True)
class InstrumentCalibration:
    """A better instrument.

    Attributes
    ----------
    changes, sigmas
        What was added to each parameter that the data determined, in the units of the instrument file.
    undetermined
        The others, which stay as they were.
    before, after
        The RMS misfit in pixels of the `points` that were kept.
    """

    instrument: Instrument = field(repr=False)
    changes: dict[str, float]
    sigmas: dict[str, float]
    undetermined: tuple[str, ...]
    before: float
    after: float
    points: int

    def apply(self, data: AnyImage) -> AnyImage:
        """A raw acquisition with this instrument. No pixel changes."""
        return revised(data, self.instrument)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the instrument file, with the summary as a comment."""
        comment = textwrap.wrap(str(self), 118, initial_indent="# ", subsequent_indent="# ")
        write_text(path, "\n".join([*comment, self.instrument.to_toml()]), overwrite)

    def to_dict(self) -> Content:
        figures = {name: value for name, value in vars(self).items() if name != "instrument"}
        return {"format_version": FORMAT_VERSION, **figures}

    def __str__(self) -> str:
        return (
            f"The misfit of {self.points:,} points falls from {self.before:.3f} to {self.after:.3f} px.\n"
            f"Not determined: {', '.join(self.undetermined) or 'nothing'}."
        )
