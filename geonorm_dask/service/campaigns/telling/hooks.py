"""The recipe's commands for after a frame. They run one at a time, beside the campaign, and never through a shell."""

import json
import logging
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

from geonorm_dask.core.types import Content
from geonorm_dask.service.campaigns.recipe import Recipe
from geonorm_dask.service.campaigns.telling.logs import log
from geonorm_dask.service.campaigns.telling.metrics import Metrics

_SECONDS = 300
_FIELD = re.compile(r"\{(frame|output|input|status|cause|time|navigation)\}")


class Hooks:
    def __init__(self, recipe: Recipe, metrics: Metrics) -> None:
        self._recipe, self._metrics, self._pool = recipe, metrics, ThreadPoolExecutor(1, "hook")

    def after(self, record: Content) -> None:
        if command := self._recipe.on_done if record["status"] == "done" else self._recipe.on_failure:
            self._pool.submit(self._run, command, record)

    def _run(self, command: list[str], record: Content) -> None:
        values = record | {"input": next(iter(record["inputs"]), "")}
        # In one pass, so that a file's name is never read as a field.
        arguments = [_FIELD.sub(lambda match: str(values.get(match[1]) or ""), word) for word in command]
        try:
            given = json.dumps(record).encode()
            result = subprocess.run(
                arguments, input=given, cwd=self._recipe.folder, capture_output=True, timeout=_SECONDS
            )
            said = result.stderr.decode(errors="replace").strip()[-500:]
            problem = result.returncode and f"it ended with status {result.returncode}. {said}"
        except subprocess.TimeoutExpired:
            problem = f"it did not end in {_SECONDS} s"
        except (OSError, ValueError) as error:
            problem = str(error)
        if problem:
            self._metrics.failed("hook")
            log(logging.WARNING, "hook", f"{record['frame']}: {command[0]} failed: {problem}", frame=record["frame"])

    def close(self, wait: bool) -> None:
        self._pool.shutdown(wait, cancel_futures=not wait)
