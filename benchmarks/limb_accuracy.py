"""Roll and pitch from the limb alone, on simulated 4 km disks."""

import numpy as np

import geonorm_dask as gn
from tests.support.disks import Scanner


def main():
    random, errors = np.random.default_rng(0), []
    for seed in range(8):
        roll, pitch = random.uniform(-0.3, 0.3, 2)
        scanner = Scanner((2784, 2784), (111.8e-6,) * 2, roll, pitch, turned=bool(seed % 2))
        values = scanner.render(seed, space=(20, 255)[seed // 4], noise=2, atmosphere=(0, 25e3)[seed // 2 % 2])
        pointing = gn.navigate(scanner.with_header(values), "limb").pointing
        errors.append((pointing.roll - roll, pointing.pitch - pitch))
    roll, pitch = np.sqrt(np.mean(np.square(errors), axis=0)) * 3600
    print(f"roll {roll:.2f} arcsec RMS, pitch {pitch:.2f} arcsec RMS, over {len(errors)} disks")


if __name__ == "__main__":
    main()
