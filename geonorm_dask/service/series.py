"""What `geonorm history` says about a series of frames."""

from pathlib import Path

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.types import Content
from geonorm_dask.navigation import History
from geonorm_dask.service.reports.findings import FORMAT_VERSION


def existing_history(path: Path) -> History:
    if not path.exists():
        raise GeonormError(f"{path}: no such file. A history is made by `navigate` or `normalize` with --history.")
    return History(path)


def series_report(history: History, smoothing: str | None) -> Content:
    frames = history.navigations if smoothing is None else history.smooth(smoothing)
    return {
        "format_version": FORMAT_VERSION,
        "smoothing": smoothing,
        "frames": [navigation.to_dict() for navigation in frames],
        "manoeuvres": [time.isoformat() for time in history.manoeuvres()],
        "landmarks_learnt": len(history.map_errors()),
    }


def series_text(report: Content) -> str:
    lines = [f"{'time (UTC)':19} {'roll':>9} {'pitch':>9} {'yaw':>9}  (arcsec)"]
    for frame in report["frames"]:
        angles = " ".join(f"{frame['pointing'][name] * 3600:+9.1f}" for name in ("roll", "pitch", "yaw"))
        lines.append(f"{frame['time'][:19]} {angles}{'  after a manoeuvre' * (frame['time'] in report['manoeuvres'])}")
    counts = len(report["frames"]), len(report["manoeuvres"]), report["landmarks_learnt"]
    return "\n".join([*lines, "{} frames, {} manoeuvres, {} landmarks with a learnt map error".format(*counts)])
