"""The truth about each frame: its latest record, judged against the inputs and outputs that exist."""

import hashlib
import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import reduce
from operator import or_
from pathlib import Path

import xxhash

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.times import parse_time
from geonorm_dask.core.types import Content
from geonorm_dask.core.version import __version__
from geonorm_dask.service.campaigns.inputs.frames import Frame, Signer
from geonorm_dask.service.campaigns.inputs.layout import Layout, Member
from geonorm_dask.service.campaigns.inputs.listing import Listing, packed, unpacked
from geonorm_dask.service.campaigns.inputs.sources import ABSENT
from geonorm_dask.service.campaigns.state.index import Index, Row
from geonorm_dask.service.campaigns.state.ledger import FORMAT_VERSION, Ledger

#: Release 0.1 knew a frame by its output. Its record has this key until a frame with that output takes it over.
FORMER = "output:"
_RECORDED = ("offset", "result", "made_for", "output", "size", "found", "at", "version", "navigation", "help")

Complaint = Callable[[str, Exception], None]


def sortable(time: object) -> str | None:
    with suppress(GeonormError):
        return parse_time(time).isoformat(timespec="microseconds") if time else None
    return None


class State:
    """Each method that changes the index does so wholly or not at all."""

    def __init__(self, layout: Layout, ledger: Ledger, index: Index) -> None:
        self.layout, self.ledger, self.index = layout, ledger, index
        self._signer: Signer | None = None
        # The inputs at the last survey: as they were listed, and unpacked if there was need.
        self._listed: list[bytes] = []
        self._known: Listing | None = None

    @property
    def signer(self) -> Signer:
        self._signer = self._signer or Signer(self.layout)
        return self._signer

    # From the ledger

    def catch_up(self) -> None:
        """Take in the ledger's new lines, or all if it is no longer the file that was indexed."""
        with self.index.changing():
            position = int(self.index.note("position") or 0)
            if self.index.note("mark") != self.ledger.mark(position):
                self.index.clear()
                position, self._listed, self._known = 0, [], None
                self.index.set_note("mark", "")
            end = position
            for offset, end, record in self.ledger.events(position):  # noqa: B007
                if record:
                    self._take(offset, record)
            if end != position:
                self.index.set_note("position", end)
                self.index.set_note("mark", self.ledger.mark(end))

    def _take(self, offset: int, record: Content) -> None:
        output = record.get("output")
        if record["format_version"] == 1:
            output = self.layout.former_key(str(output))[0]
        key = record.get("key") or f"{FORMER}{output}"
        row = self.index.row(key) or Row(key, record["frame"])
        row.offset, row.result, row.made_for, row.output = offset, record["status"], record.get("signature"), output
        row.size, row.at, row.version = record.get("size"), record.get("at"), record.get("version")
        row.navigation, row.help = record.get("navigation"), record.get("help", 0)
        row.found = row.size if row.result == "done" else row.found
        if time := sortable(record.get("time")):
            row.time, row.timed = time, row.made_for
        before = self.index.row(self.index.owner(output)) if record.get("ours") else None
        owned = [*record.get("owned", ()), *[output] * bool(record.get("ours") and output)]
        self.index.each("INSERT OR REPLACE INTO owners VALUES (?, ?)", [(name, key) for name in owned])
        self.save(row)
        if before and before.key != key:
            self.save(before)

    def record(self, row: Row, frame: Frame | None, entry: Content, quick_look: bytes | None = None) -> Content:
        """Append an event. Once this returns it is on the disk; `catch_up` then indexes it."""
        before = self.ledger.read(row.offset) if row.offset is not None else {}
        ours = entry["status"] == "running" or (row.planned is not None and self.index.owner(row.planned) == row.key)
        owned = {*before.get("owned", ()), *[row.output] * bool(before.get("ours") and row.output)} - {row.planned}
        record = {
            "format_version": FORMAT_VERSION,
            "key": row.key,
            "frame": row.name,
            "inputs": frame.inputs if frame else before.get("inputs", []),
            "output": row.planned,
            "signature": frame.signature if frame else row.signature,
            "ours": ours,
            **({"owned": sorted(map(str, owned))} if owned else {}),
            "at": datetime.now(UTC).isoformat(),
            "version": __version__,
            **({"time": row.time} if row.time and row.timed == row.signature else {}),
            **entry,
        }
        if quick_look:
            name = f"quick-looks/{hashlib.sha256(row.key.encode(errors='surrogateescape')).hexdigest()[:16]}.jpg"
            with suppress(OSError):  # the frame is done without it
                (self.ledger.folder / name).write_bytes(quick_look)
                record["quick_look"] = name
        self.ledger.append(record)
        return record

    # Judging

    def save(self, row: Row) -> Row:
        row.status = self._judged(row)
        self.index.put(row)
        return row

    def _judged(self, row: Row) -> str:
        # An output that has grown may have been given overviews. Only a shorter one is damaged.
        whole = row.result == "done" and row.found is not None and row.found >= (row.size or 1)
        if row.unit is None:
            # Release 0.1 kept no size, and its frames stayed done once their inputs were taken away.
            kept = whole or (row.result == "done" and row.size is None)
            return "done" if kept and self.index.owner(row.output) == row.key else "gone"
        if row.result is None or row.made_for != row.signature or row.output != row.planned:
            return "pending"
        return row.result if row.result != "done" or whole else "pending"

    # From the files

    def survey(self, outputs: bool = True, complain: Complaint | None = None) -> list[Row]:
        """Look at the inputs, and perhaps the outputs. Returns the frames that this has changed.

        With `complain`, a pattern that cannot be listed keeps the files that it had.
        """
        self.catch_up()
        inputs = [self._list_input(number, complain) for number in range(len(self.layout.sources))]
        made = self._list_outputs(complain) if outputs else None
        try:
            with self.index.changing():
                changed = self._check_outputs(made) if made is not None else []
                if inputs != self._listed:
                    changed += self._check_inputs(inputs)
        except BaseException:
            self._known = None  # the index was rolled back
            raise
        self._listed = inputs
        return changed

    def survey_outputs(self) -> None:
        made = self.layout.output_listing()
        with self.index.changing():
            self._check_outputs(made)

    def _list_input(self, number: int, complain: Complaint | None) -> bytes:
        try:
            return self.layout.listing(self.layout.sources[number])
        except (GeonormError, OSError) as error:
            if complain is None:
                raise
            complain(f"inputs {number + 1}", error)
        if self._listed:
            return self._listed[number]
        kept = self.index.ask("SELECT key, version, size FROM inputs WHERE source = ?", number)
        return packed({row[0]: row[1:] for row in kept})

    def _list_outputs(self, complain: Complaint | None) -> bytes | None:
        try:
            return self.layout.output_listing()
        except (GeonormError, OSError) as error:
            if complain is None:
                raise
            complain("outputs", error)
            return None

    def _is_news(self, name: str, *contents: bytes) -> bool:
        """Most of the time nothing has changed, and a digest says so without a look at any frame."""
        digest = " ".join(map(xxhash.xxh3_128_hexdigest, contents))
        if news := digest != self.index.note(name):
            self.index.set_note(name, digest)
        return news

    def _check_outputs(self, made: bytes) -> list[Row]:
        if not self._is_news("outputs", made, self.index.note("position").encode()):
            return []
        changed, stamps = [], unpacked(made)
        for key, output, found in self.index.ask("SELECT key, output, found FROM frames WHERE result = 'done'"):
            if (size := stamps[output][1] if output in stamps else None) != found and (row := self.index.row(key)):
                row.found = size
                changed.append(self.save(row))
        return changed

    def _check_inputs(self, inputs: list[bytes]) -> list[Row]:
        self._signer, recipe = None, self.layout.recipe
        rules = [self.signer.settings, recipe.group, recipe.files_per_frame, self.layout.description]
        anew = self._is_news("rules", json.dumps(rules).encode())
        if not self._is_news("inputs", *inputs) and not anew:
            return []
        listings = [unpacked(content) for content in inputs]
        listing = listings[0] if len(listings) == 1 else reduce(or_, reversed(listings))
        known = self._known or {row[0]: row[1:] for row in self.index.ask("SELECT key, version, size FROM inputs")}
        keys = listing.keys() | known.keys() if anew else {key for key, _ in listing.items() ^ known.items()}
        members = {key: self._member(key, listings) for key in keys if key in listing}
        outputs = self._outputs_among(members.values())
        units = set()
        for key in keys:
            units |= {unit for (unit,) in self.index.ask("DELETE FROM inputs WHERE key = ? RETURNING unit", key)}
            if key in listing:
                source, member = members[key]
                unit = member.unit if member and key not in outputs else None
                self.index.ask("INSERT INTO inputs VALUES (?, ?, ?, ?, ?)", key, *listing[key], unit, source)
                units.add(unit)
        changed = [row for unit in sorted(units - {None}) for row in self._observe(unit)]
        self._known = listing
        return changed

    def _member(self, key: str, listings: list[Listing]) -> tuple[int, Member | None]:
        source = next(number for number, listing in enumerate(listings) if key in listing)
        return source, self.layout.member(key, self.layout.sources[source])

    def _outputs_among(self, members: Iterable[tuple[int, Member | None]]) -> set[str]:
        """Outputs that the patterns match too. One that is its own input stays, to be refused."""
        found = [member for _, member in members if member]
        planned = {key: member.key for member in found if (key := self._planned(member.fields, None))}
        return {
            member.key
            for member in found
            if planned.get(member.key, member.key) != member.key or self.index.owner(member.key) is not None
        }

    def _planned(self, fields: dict[str, str], time: str | None) -> str | None:
        with suppress(GeonormError, KeyError):  # it is refused when its turn comes
            return self.layout.output_key(fields, time)
        return None

    def _members(self, unit: str | None) -> tuple[list[Member], bool]:
        """Also whether one is absent."""
        found = self.index.ask("SELECT key, source, version, size FROM inputs WHERE unit = ?", unit)
        members = [
            self.layout.member(key, self.layout.sources[source])
            for key, source, *_ in sorted(found, key=lambda item: (item[1], item[0]))
        ]
        return [member for member in members if member], any(tuple(item[2:]) == ABSENT for item in found)

    def _frames(self, unit: str | None, time: str | None) -> list[Frame]:
        members, absent = self._members(unit)
        with suppress(FileNotFoundError):  # it was moved away just now
            return self.signer.frames(members, absent, time) if members else []
        return []

    def _observe(self, unit: str) -> list[Row]:
        rows = {row.key: row for row in self.index.rows("unit = ?", unit)}
        frames = self._frames(unit, next((row.time for row in rows.values()), None))
        changed = [self.placed(rows.pop(frame.key, None) or self.index.row(frame.key), unit, frame) for frame in frames]
        for row in rows.values():
            row.unit = None
        return changed + [self.save(row) for row in rows.values()]

    def placed(self, row: Row | None, unit: str | None, frame: Frame) -> Row:
        """The row as this frame has it."""
        row = row or Row(frame.key, frame.name)
        row.name, row.unit, row.signature = frame.name, unit, frame.signature
        wanted = self.layout.recipe.files_per_frame
        row.waiting = None if frame.complete else f"The frame has {len(frame.files)} of its {wanted} files."
        row.planned = self._planned(frame.fields, row.time if frame.absent or row.timed == row.signature else None)
        if row.offset is None:
            self._inherit(row, frame)
        if frame.absent and self._judged(replace(row, unit=None)) == "done":  # as if its input had been taken away
            row.unit = None
        return self.save(row)

    def _inherit(self, row: Row, frame: Frame) -> None:
        """The record of its output: from an earlier release, or of the same files under another key."""
        other = self.index.row(self.index.owner(row.planned) or f"{FORMER}{row.planned}")
        if other is None or other.offset is None or other.key == row.key:
            return
        if former := other.key.startswith(FORMER):
            root = self.layout.former_key(self.ledger.read(other.offset)["output"])[1]
            if not frame.absent and other.made_for in self.signer.former_signatures(self._members(row.unit)[0], root):
                other.made_for = other.timed = row.signature
        if former or (other.made_for == row.signature and not self._members(other.unit)[0]):
            vars(row).update({name: getattr(other, name) for name in (*_RECORDED, "time", "timed")})
            self.index.drop(other.key)
            self.index.ask("UPDATE owners SET key = ? WHERE output = ?", row.key, row.planned)

    def frame(self, row: Row) -> Frame | None:
        """As its files are at this moment."""
        return next((frame for frame in self._frames(row.unit, row.time) if frame.key == row.key), None)

    def interrupt(self) -> list[Row]:
        """What was running when a campaign ended is not any more."""
        with self.index.changing():
            rows = self.index.rows("status IN ('running', 'gone', 'pending') AND result = 'running'")
            for row in rows:
                row.result = "interrupted"
                self.save(row)
        return rows


def state_for_reading(layout: Layout) -> State:
    """Up to date, with nothing changed on the disk."""
    ledger = Ledger(Path(layout.recipe.state))
    state = State(layout, ledger, Index.copy_of(ledger.folder))
    state.survey()
    if not ledger.is_running():
        state.interrupt()
    return state
