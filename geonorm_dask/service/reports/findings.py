"""What was measured on one frame, and its report."""

import json
from dataclasses import dataclass
from html import escape
from pathlib import Path

from geonorm_dask.core.images import Image
from geonorm_dask.core.secrets import redacted
from geonorm_dask.core.types import Content
from geonorm_dask.core.version import __version__
from geonorm_dask.io.remote.location import located
from geonorm_dask.io.writers.staging import write_text
from geonorm_dask.navigation import Navigation
from geonorm_dask.radiometry import Corrections
from geonorm_dask.registration import Coregistration, Registration
from geonorm_dask.restoration.deblurring import blur_text
from geonorm_dask.service.reports import alignments, sections
from geonorm_dask.service.reports.markup import document

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Findings:
    """`scene` is the image as it was read, and `clean` the same without its stripes and any `blur`."""

    scene: Image
    clean: Image
    stripes: Corrections | None = None
    coregistration: Coregistration | None = None
    registration: Registration | None = None
    navigation: Navigation | None = None
    blur: Content | None = None

    def to_dict(self) -> Content:
        names = "navigation", "coregistration", "registration", "stripes"
        content = {name: found.to_dict() for name in names if (found := getattr(self, name))}
        return content | ({"blur": self.blur} if self.blur else {})

    def report(self, inputs: list[str], output: Path | None) -> Content:
        report: Content = {"format_version": FORMAT_VERSION, "geonorm_version": __version__}
        report |= {"inputs": list(map(redacted, inputs)), "output": output and str(located(output))}
        return report | ({"status": self.navigation.status} if self.navigation else {}) | self.to_dict()

    def write(self, path: Path, report: Content, overwrite: bool) -> None:
        """As JSON, or as one self-contained page, which draws the image and so computes."""
        if path.suffix.lower() == ".json":
            write_text(path, json.dumps(report, indent=2) + "\n", overwrite)
            return
        parts = [
            *(sections.navigation(self.navigation, self.clean) if self.navigation else ()),
            *(sections.stripes(self.stripes, self.scene, self.clean) if self.stripes else ()),
            *((f"<h2>Blur</h2><pre>{escape(blur_text(self.blur))}</pre>",) if self.blur else ()),
            *(alignments.coregistration(self.coregistration, self.clean) if self.coregistration else ()),
            *(alignments.registration(self.registration) if self.registration else ()),
            f"<details><summary>Data</summary><pre>{escape(json.dumps(report))}</pre></details>",
        ]
        write_text(path, document(", ".join(Path(name).name for name in report["inputs"]), "\n".join(parts)), overwrite)

    def __str__(self) -> str:
        # Where stripes are only one step of several, that there were none goes without saying.
        stripes = self.stripes if self.stripes and (self.stripes.significant or not self.navigation) else None
        navigation = self.navigation and f"Navigation: {self.navigation}"
        parts = stripes, self.blur and blur_text(self.blur), self.coregistration, self.registration, navigation
        return "\n".join(str(part) for part in parts if part)
