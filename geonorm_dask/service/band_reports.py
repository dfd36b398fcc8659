"""Plots and tables of a co-registration."""

from collections.abc import Iterator
from html import escape
from pathlib import Path

from geonorm_dask.core.figures import embedded
from geonorm_dask.io.staging import staged
from geonorm_dask.registration import Coregistration
from geonorm_dask.service.tables import as_csv


def write_tie_points(path: Path, found: Coregistration, overwrite: bool) -> None:
    with staged(path, overwrite) as draft, draft.open("w", encoding="utf-8") as file:
        for number, name in enumerate(found.to_dict()["bands"]):
            table = found.tie_points(name).to_dataframe()
            table.insert(0, "band", name)
            file.write(as_csv(table, header=not number, float_format="%.3f"))


def band_sections(found: Coregistration) -> Iterator[str]:
    yield f"<h2>Co-registration</h2><pre>{escape(str(found))}</pre>"
    yield from (f'<p class="warning">{escape(message)}</p>' for message in found.warnings)
    for name, band in found.to_dict()["bands"].items():
        rows = "".join(f"<tr><td>{escape(reason)}<td>{count}" for reason, count in band["tie_points"].items())
        yield f"<h3>{escape(name)}</h3>"
        yield embedded(found.plot(name), "Tie points, their shifts along the strip, and the check points")
        yield f"<table>{rows}</table>"
