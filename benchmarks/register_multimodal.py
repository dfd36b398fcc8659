"""Real pairs of different sensors and seasons against their authors' landmarks, beside SIFT; and unrelated pairs."""

import itertools
import warnings

import cv2
import numpy as np
import xarray as xr

import geonorm_dask as gn
from tests.support.real import DATA
from tests.support.scenes import multimodal

NAMES = sorted(path.name[:3] for path in (DATA / "multimodal").glob("*_landmarks.csv"))


def by_sift(moving, reference, landmarks):
    """The median miss of OpenCV's usual recipe: Lowe's ratio test, and a homography by RANSAC."""
    (ours, first), (theirs, second) = (
        cv2.SIFT.create().detectAndCompute(image.values.astype("u1"), None) for image in (moving, reference)
    )
    good = [best for best, rival in cv2.BFMatcher().knnMatch(first, second, 2) if best.distance < 0.8 * rival.distance]
    pairs = np.array([(ours[item.queryIdx].pt, theirs[item.trainIdx].pt) for item in good])
    matrix = cv2.findHomography(pairs[:, 0], pairs[:, 1], cv2.RANSAC, 3)[0] if len(good) >= 4 else None
    if matrix is None:
        return np.inf
    table = np.loadtxt(landmarks, delimiter=",", skiprows=1)
    return np.median(np.hypot(*(cv2.perspectiveTransform(table[None, :, 2:], matrix)[0] - table[:, :2]).T))


def accepted(align, *images):
    try:
        align(*images)
    except gn.GeonormError:
        return False
    return True


def as_bands(first, second):
    height, width = np.minimum(first.shape, second.shape)
    return gn.coregister(
        xr.Dataset({key: (("y", "x"), item.values[:height, :width]) for key, item in (("a", first), ("b", second))})
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in NAMES:
        pair = multimodal(name)
        try:
            found = gn.register(*pair[:2], check_points=pair[2]).to_dict()
            stated, how = found["accuracy_pixels"]["median"], found["fallback"] or "detail"
            ours = f"{found['check_points']['median']:.2f} px, stated {stated:.2f}, by {how}"
        except gn.GeonormError:
            ours = "refused"
        print(f"{name}: {ours}; SIFT {by_sift(*pair):.1f}", flush=True)
    wrong = [(name, NAMES[index - step]) for index, name in enumerate(NAMES) for step in (1, 2, 5)]
    count = sum(accepted(gn.register, multimodal(first)[0], multimodal(second)[1]) for first, second in wrong)
    print(f"unrelated pairs: {count} of {len(wrong)} accepted", flush=True)
    frames = list(
        itertools.combinations([gn.open(path, bands=1).squeeze() for path in sorted(DATA.glob("stripes/camera_*"))], 2)
    )
    for label, align in (("register", gn.register), ("coregister", as_bands)):
        print(
            f"frames of one camera, {label}: {sum(accepted(align, *pair) for pair in frames)} of {len(frames)} accepted"
        )
