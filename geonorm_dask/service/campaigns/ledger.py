"""What a campaign has done: a folder with one line of JSON for each event, and a quick-look for each frame."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from filelock import FileLock, Timeout

from geonorm_dask.core.errors import GeonormError, check_format_version
from geonorm_dask.core.secrets import redacted
from geonorm_dask.core.types import Content
from geonorm_dask.io.writers.flushing import append_line
from geonorm_dask.service.campaigns.frames import Frame

FORMAT_VERSION = 1


class Ledger:
    """`entries` has each output's latest event, without its details."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._path = folder, folder / "frames.jsonl"
        self.entries: dict[str, Content] = {}
        self._read()

    def _read(self) -> None:
        with suppress(FileNotFoundError), self._path.open("rb") as file:
            for line in file:
                with suppress(json.JSONDecodeError, UnicodeDecodeError):  # cut short by a kill; that frame is redone
                    self._keep(_cleaned(json.loads(line)) if b"://" in line else json.loads(line))

    def _keep(self, entry: Content) -> None:
        check_format_version(f"The campaign {self.folder}", entry.get("format_version"), FORMAT_VERSION)
        self.entries[entry["output"]] = {key: value for key, value in entry.items() if key != "measured"}

    @contextmanager
    def locked(self) -> Iterator[None]:
        try:
            (self.folder / "quick-looks").mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.folder / "lock").acquire(timeout=0)
        except Timeout:
            raise GeonormError(f"The campaign {self.folder} is already running. Wait for it, or stop it.") from None
        except OSError as error:
            raise GeonormError(
                f"Cannot write {self.folder}: {error.strerror}. Set `state` to a writable folder."
            ) from error
        with lock:
            self._read()
            yield

    def entry(self, frame: Frame) -> Content:
        """The latest event, if it was for these files and settings."""
        entry = self.entries.get(frame.key, {})
        if not frame.reachable and entry.get("status") == "done":  # as if its input had been taken away
            return entry
        return entry if entry.get("signature") in (frame.signature, frame.former_signature) else {}

    def record(self, frame: Frame, entry: Content, quick_look: bytes | None = None) -> None:
        output = frame.key
        # Once an output has been ours, it may be replaced.
        ours = entry["status"] == "running" or self.entries.get(output, {}).get("ours", False)
        head = {"format_version": FORMAT_VERSION, "frame": frame.name, "output": output, "signature": frame.signature}
        entry = {
            **head,
            "inputs": list(map(str, frame.files)),
            "ours": ours,
            "at": datetime.now(UTC).isoformat(),
            **entry,
        }
        try:
            if quick_look:
                entry["quick_look"] = f"quick-looks/{hashlib.sha256(output.encode()).hexdigest()[:16]}.jpg"
                (self.folder / entry["quick_look"]).write_bytes(quick_look)
            append_line(self._path, json.dumps(entry).encode())
        except OSError as error:
            raise GeonormError(
                f"Cannot write {self._path}: {error.strerror}. Free some space and run it again."
            ) from error
        self._keep(entry)


def _cleaned(entry: Content) -> Content:
    """Release 0.1 could record credentials, and they must not pass from there into a summary."""
    texts = {key: redacted(entry[key]) for key in ("cause", "output") if "://" in entry.get(key, "")}
    return entry | texts | {key: list(map(redacted, entry[key])) for key in ("inputs", "warnings") if key in entry}
