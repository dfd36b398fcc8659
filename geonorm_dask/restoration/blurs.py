"""A blur as a transfer function, and the smear that a time-delay-integration sensor gives."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from geonorm_dask.geometry.earth import frames
from geonorm_dask.geometry.sensors.scanner.view import ScanView


def frequencies(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Cycles a pixel down and across, for the half spectrum of real pixels."""
    return fft.fftfreq(shape[0]).astype(np.float32)[:, None], fft.rfftfreq(shape[1]).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Blur:
    """A straight smear of (down, right) pixels, and a point spread function with its centre in its middle."""

    smear: tuple[float, float] = (0.0, 0.0)
    psf: np.ndarray | None = None

    @property
    def size(self) -> np.ndarray:
        return np.asarray(np.abs(self.smear) + (0 if self.psf is None else np.array(self.psf.shape) - 1))

    def transfer(self, shape: tuple[int, ...], envelope: bool = False) -> np.ndarray:
        """Or else its `envelope`, which runs over the tops of the smear's lobes."""
        down, across = frequencies(shape)
        turns = down * np.float32(self.smear[0]) + across * np.float32(self.smear[1])
        found = np.sinc(turns)
        if envelope:
            found = np.where(np.abs(turns) < 0.5, found, 1 / (np.pi * np.maximum(np.abs(turns), 0.5)))
        if self.psf is not None:
            whole = np.zeros(shape, np.float32)
            np.add.at(
                whole,
                np.ix_(
                    *(
                        (np.arange(size) - size // 2) % length
                        for size, length in zip(self.psf.shape, shape, strict=True)
                    )
                ),
                self.psf,
            )
            found = found * fft.rfft2(whole)
            for size, axis in zip(self.psf.shape, (down, across), strict=True):
                found = found if size % 2 else found * np.exp(-1j * np.pi * axis)  # its middle is between two pixels
        return np.asarray(np.abs(found) if envelope else found)


def tdi_smear(view: ScanView, stages: int, row: float, column: float) -> tuple[float, float]:
    """Egoshkin 2019, (21) and (22): the charge moves one stage a line, and the image does not quite follow it."""
    instrument, pitch = view.acquisition.instrument, abs(view.group.pitch)
    acquisition = replace(view.acquisition, instrument=instrument.with_channels_moved({view.channel: (pitch, 0.0)}))
    next_stage = replace(view, frame=replace(view.frame, acquisition=acquisition))

    def ground(model: ScanView, down: float = 0, right: float = 0) -> np.ndarray:
        return np.asarray(frames.intersect(*model.rays(np.array([row + down]), np.array([column + right])))[0])

    here = ground(view)
    steps = np.column_stack([ground(view, down=0.2) - here, ground(view, right=0.2) - here]) / 0.2
    if not np.isfinite(steps).all():
        return 0.0, 0.0
    lines, columns = np.linalg.lstsq(steps, ground(next_stage) - here)[0]
    return float(stages * (abs(lines) - 1)), float(stages * columns * np.sign(lines))
