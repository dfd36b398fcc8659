"""A registration in figures, in words, and in warnings."""

import math
from typing import TYPE_CHECKING

import numpy as np

from geonorm_dask.core.types import Content
from geonorm_dask.geometry.correction import Correction
from geonorm_dask.registration.scenes.surveyed import scores

if TYPE_CHECKING:
    from geonorm_dask.registration.scenes.result import Registration

# The paper calls an image undistorted if an affine places all of it within a pixel.
_DISTORTED_PIXELS, _DOUBTFUL_PIXELS = 1.0, 1.0
# The radius that holds nine tenths of a circular normal error, in its radial RMS.
_CE90 = math.sqrt(math.log(10))
# Check points contradict the stated accuracy if they miss by so many times it and their own sigma.
_CONTRADICTION = 3.0


def as_content(found: "Registration") -> Content:
    whole, control, checks = found._whole, *found._evidence[:2]
    places = found._points.places[found._points.accepted]
    if not len(places):
        places = np.array([found._frame.from_map(*found._grid.to_map(*np.divide(found._grid.shape, 2)))])
    middle = places.mean(axis=0)
    bends = np.hypot(*np.subtract(whole.affine.locate(*places.T), whole.local.locate(*places.T)))
    unseen = {name: np.hypot(*misses.T) for name, misses in found._left.checks.items() if len(misses)}
    return {
        "model": found.model,
        "pixel_size": None if found._unplaced else found._frame.resolution[0],
        "shift": (np.array(whole.affine.locate(*middle)) - middle).tolist(),
        **_decomposed(whole.affine),
        "non_linear": {
            "rms": float(np.sqrt(np.mean(bends**2))),
            "largest": (largest := float(np.quantile(bends, 0.99))),
        },
        "distorted": largest > _DISTORTED_PIXELS,
        "tie_points": found._points.tally() if found._matched else {},
        "fallback": found._fallback,
        "check_pixels": {name: float(np.median(lengths)) for name, lengths in unseen.items()},
        **_accuracies(found),
        "control_points": control and scores(control.table),
        "check_points": checks and scores(checks.table),
        "warnings": list(found.warnings),
    }


def _accuracies(found: "Registration") -> Content:
    expected = found._expected_errors(48)
    if not np.isfinite(expected).all():
        return {"accuracy_pixels": None, "accuracy_metres": None}
    rmse = float(np.sqrt(np.mean(expected**2))) * found._metres
    metres = {"rmse": rmse, "ce90": _CE90 * rmse, "reference": found._reference_accuracy}
    return {
        "accuracy_pixels": {"median": float(np.median(expected)), "p95": float(np.quantile(expected, 0.95))},
        "accuracy_metres": metres if math.isfinite(rmse) and not found._unplaced else None,
    }


def _decomposed(correction: Correction) -> dict[str, float]:
    """The image against the reference: degrees anticlockwise with north up, its size, and the skew of its axes."""
    (a, b), (c, d) = correction.affine[:, :2].tolist()
    area = a * d - b * c
    return {
        "rotation": math.degrees(math.atan2(c - b, a + d)),
        "scale": math.sqrt(abs(area)),
        "shear": (a * b + c * d) / area,
    }


def as_text(found: Content) -> str:
    lines = ["The image as it is, with no correction"] if found["model"] == "none" else _of_the_model(found)
    if control := found["control_points"]:
        lines.append(f"  residual on {control['count']} control points: {_scores(control)}")
    if checks := found["check_points"]:
        before = f"; it was {_length(checks['rmse_before'], checks['units'])}" * (found["model"] != "none")
        lines.append(f"  error on {checks['count']} independent check points: {_scores(checks)}{before}")
    return "\n".join(lines)


def _of_the_model(found: Content) -> list[str]:
    ties, bends, accuracy = found["tie_points"], found["non_linear"], found["accuracy_pixels"]
    sources = [f"{ties.get('accepted', 0)} of {sum(ties.values())} tie points"] if ties else []
    sources += [f"{control['count']} control points"] if (control := found["control_points"]) else []
    verdict = "present" if found["distorted"] else "none above a pixel"
    lines = [
        f"Model {found['model']}, from {' and '.join(sources) or found['fallback']}",
        f"  shift {found['shift'][0]:+.2f} px down, {found['shift'][1]:+.2f} right; rotation "
        f"{found['rotation']:+.3f} deg; scale {found['scale']:.6f}; shear {found['shear']:+.6f}",
        f"  non-linear distortion: {verdict} ({bends['rms']:.2f} px RMS, up to {bends['largest']:.2f})",
        f"  accuracy {accuracy['median']:.2f} px, and {accuracy['p95']:.2f} or better over 95% of the result",
    ]
    if metres := found["accuracy_metres"]:
        own = f", with the reference's own {_length(metres['reference'], 'm')}"
        tail = own if metres["reference"] else "" if control else ", relative to the reference"
        lines.append(f"  on the ground: {_scores(metres | {'units': 'm'})}{tail}")
    return lines


def _scores(figures: Content) -> str:
    return f"RMSE {_length(figures['rmse'], figures['units'])}, CE90 {_length(figures['ce90'], figures['units'])}"


def _length(value: float, units: str) -> str:
    return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2}f} {'px' if units == 'pixel' else units}"


def doubts_of(found: "Registration") -> list[str]:
    doubts, accuracy = list(found._evidence.doubts), _accuracies(found)["accuracy_pixels"]
    if found._fallback:
        doubts.append(f"Fine detail did not match, so the result rests on {found._fallback}, and is less exact.")
    if accuracy and accuracy["median"] > math.hypot(_DOUBTFUL_PIXELS, found._reference_accuracy / found._metres):
        doubts.append(
            f"With the model {found.model}, half of the image may be over {accuracy['median']:.1f} px off. "
            "See the accuracy map."
        )
    if accuracy and (checks := found._evidence.checks):
        points, misses = checks.points, checks.table.pixels.values
        allowed = np.hypot(found._expected(*points.places.T), np.hypot(*points.sigmas.T))
        if np.median(misses / allowed) > _CONTRADICTION:
            doubts.append(
                f"Half of the check points miss by over {np.median(misses):.1f} px, which the stated accuracy does "
                "not explain. The points or the reference may be less exact than stated, or the result wrong."
            )
    return doubts
