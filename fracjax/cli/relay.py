"""Bringing what launched runs print, and how far they are, to the person who submitted them.

Each run appends its lines to a file in the folder of logs, which the submitter reads as it waits.
"""

import io
import json
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from tqdm import tqdm

from fracjax.environment.progress import points_bar
from fracjax.storage.parts import PartsFolder

_POLL_SECONDS = 0.5
_LINES_OF_PROGRESS = 10  # where no bar is shown


class Line(NamedTuple):
    kind: str  # "stdout", "stderr", or "output" for the name of the run's results file
    text: str
    run: int


class _Copied(io.TextIOBase):
    """A stream that also hands on each whole line."""

    def __init__(self, stream: TextIO, on_line: Callable[[str], None]) -> None:
        self.stream, self.on_line, self.unfinished = stream, on_line, ""

    def write(self, text: str) -> int:
        *lines, self.unfinished = (self.unfinished + text).split("\n")
        for line in lines:
            self.on_line(line)
        return self.stream.write(text)

    def flush(self) -> None:
        self.stream.flush()


@contextmanager
def telling(logs: Path, run: int, output: Path) -> Iterator[list[Line]]:
    """In a run: pass on all that is printed. The list holds it too."""
    said: list[Line] = []

    def tell(kind: str, text: str) -> None:
        said.append(Line(kind, text, run))
        with suppress(OSError), (logs / f"run-{run}.jsonl").open("a") as file:
            print(json.dumps(said[-1]), file=file)

    tell("output", str(output))
    stdout, stderr = _Copied(sys.stdout, partial(tell, "stdout")), _Copied(sys.stderr, partial(tell, "stderr"))
    with redirect_stdout(stdout), redirect_stderr(stderr):
        yield said


class Relay:
    """In the submitter: a context in which the runs' lines and progress are shown."""

    def __init__(self, logs: Path, runs: int, progress: bool | None) -> None:
        self.logs, self.runs, self.progress = logs, runs, progress
        self._shown: set[Line] = set()
        self._points: dict[str, tuple[int, int]] = {}  # done and in all, by output
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> None:
        print(f"Submitting {self.runs} task{'s' if self.runs > 1 else ''}. If this command is stopped, they go on.")
        self._thread.start()

    def __exit__(self, *_: Any) -> None:
        self._stop.set()
        self._thread.join()
        self.repeat(self._lines())

    def repeat(self, lines: Iterable[Line]) -> None:
        """Those that have not been shown. Shards give the same warnings, so one run's stands for all."""
        for line in lines:
            key = line._replace(run=0) if line.text.startswith("warning:") else line
            if line.kind == "output":
                self._points.setdefault(line.text, (0, 0))
            elif key not in self._shown:
                self._shown.add(key)
                tqdm.write(line.text, getattr(sys, line.kind))

    def _lines(self) -> list[Line]:
        lines: list[Line] = []
        for file in sorted(self.logs.glob("run-*.jsonl")):
            with suppress(OSError, ValueError):  # its last line may be half written
                lines += (Line(*json.loads(text)) for text in file.read_text().splitlines())
        return lines

    def _watch(self) -> None:
        reported = 0
        with points_bar(None, 0, self.progress) as bar:
            while not self._stop.wait(_POLL_SECONDS):
                self.repeat(self._lines())
                done, total = self._count_points()
                if not bar.disable:
                    bar.total = total or None
                    bar.update(done - bar.n)
                elif (
                    self.progress is None and done < total and (share := _LINES_OF_PROGRESS * done // total) > reported
                ):
                    reported = share
                    print(f"{done:,} of {total:,} points are done.")

    def _count_points(self) -> tuple[int, int]:
        for output, (_, total) in self._points.items():
            # Where the parts have gone, they were merged.
            self._points[output] = PartsFolder.beside(Path(output)).progress() or (total, total)
        return sum(done for done, _ in self._points.values()), sum(total for _, total in self._points.values())
