"""One-step forecasts and smoothing on a simulated two-month series with a manoeuvre and gaps."""

import numpy as np

from tests.support.series import make_series, pixels, rms


def main():
    series = make_series()
    print(f"no forecast: {rms(series.truth):.2f} px")
    # No forecast can know of a manoeuvre before a frame has shown it.
    revealed = series.manoeuvre + int(series.usable[series.manoeuvre :].argmax())
    for method, temperatures in [
        ("auto", False),
        ("auto", True),
        ("carry", False),
        ("sinusoid", False),
        ("linear", False),
        ("linear", True),
    ]:
        frames, errors, sigmas = series.one_step(method, temperatures, first=4 * 48 if method == "linear" else 1)
        fair = (frames < series.manoeuvre) | (frames > revealed)
        covered = np.mean(np.abs(errors) < 2 * sigmas)
        print(
            f"{method:9}{'temperature' * temperatures:12} {rms(errors):.3f} px; "
            f"{rms(errors[fair]):.3f} without the {(~fair).sum()} blind frames; {covered:.0%} within two sigmas"
        )
    history, truth = series.history(), series.truth[series.usable]
    print(f"as measured: {rms(series.seen[series.usable] - truth):.3f} px")
    for method in ("auto", "linear"):
        print(f"smoothed, {method}: {rms([pixels(item) for item in history.smooth(method)] - truth):.3f} px")
    print(f"manoeuvre at {series.times[series.manoeuvre]}, found at {[str(time) for time in history.manoeuvres()]}")


if __name__ == "__main__":
    main()
