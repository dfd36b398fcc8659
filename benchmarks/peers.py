"""Other ways to remove stripes along columns, each with the settings that are tried."""

from functools import partial
from itertools import product

import numpy as np
from algotom.prep import removal
from scipy import ndimage


def moment_matching(image, width, period=None):
    """Each detector gets the mean and the deviation of its neighbours, or with a period of all."""
    if period:
        owners = np.arange(image.shape[1]) % period
        mean, deviation = (np.array([f(image[:, k::period]) for k in range(period)]) for f in (np.mean, np.std))
        return (image - mean[owners]) * (deviation.mean() / deviation[owners]) + mean.mean()
    mean, deviation = image.mean(axis=0), image.std(axis=0) + 1e-9
    smooth = partial(ndimage.gaussian_filter1d, sigma=width)
    return (image - mean) * (smooth(deviation) / deviation) + smooth(mean)


def _settings(function, **choices):
    return [partial(function, **dict(zip(choices, values, strict=True))) for values in product(*choices.values())]


def stripe_removers(period=None):
    either = (False, True)
    return {
        "algotom": [
            *_settings(removal.remove_stripe_based_sorting, size=(7, 15, 31)),
            *_settings(removal.remove_stripe_based_filtering, sigma=(3, 10), size=(11, 31)),
            *_settings(
                removal.remove_stripe_based_normalization, sigma=(2, 4, 8, 16), num_chunk=(1, 4, 12), sort=either
            ),
            *_settings(
                removal.remove_stripe_based_regularization,
                alpha=(0.1, 0.02, 0.005),
                num_chunk=(1, 4, 12),
                sort=either,
                apply_log=(False,),
            ),
            *_settings(removal.remove_stripe_based_fitting, order=(1, 3), sigma=(20, 60), sort=either),
        ],
        "wavelet-FFT": _settings(removal.remove_stripe_based_wavelet_fft, level=(3, 4, 5), size=(1, 3, 8), sort=either),
        "moment matching": _settings(moment_matching, width=(2, 4, 8, 16))
        + [partial(moment_matching, width=0, period=period)] * bool(period),
    }
