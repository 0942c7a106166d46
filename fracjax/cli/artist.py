"""Drawing beside the solving. Importing Matplotlib takes as long as importing JAX, so another process does that."""

import gc
import pickle
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import TracebackType

from fracjax.environment.grants import cores
from fracjax.jobs.schema import Job
from fracjax.plotting.view import OVERLAYS, View

_SERVE = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class Artist(ThreadPoolExecutor):
    """Make it before JAX is imported. Its one thread takes what should wait for a picture."""

    def __init__(self, *, wanted: bool) -> None:
        super().__init__(max_workers=1)
        self._helper = _helper() if wanted and _would_help() else None
        if wanted and self._helper is None:
            self.submit(import_module, "fracjax.plotting.figure")

    @classmethod
    def of(cls, job: Job) -> "Artist":
        return cls(wanted=bool(job.plot) and not job.dry_run and job.shard.count == 1)

    def draw(self, views: list[View], picture: Path) -> Path:
        """Whatever the other process fails at is done here, so that its error is raised here too."""
        if not self._is_drawn_by_helper(views, picture):
            _draw(views, picture)
        return picture

    def _is_drawn_by_helper(self, views: list[View], picture: Path) -> bool:
        helper, needs_jax = self._helper, any(getattr(views[0].options, key) for key in OVERLAYS)
        if not (helper and helper.stdin and helper.stdout) or needs_jax:
            return False
        try:
            helper.stdin.write(pickle.dumps((views, picture.absolute())))
            helper.stdin.flush()
            told = pickle.load(helper.stdout)
        except (OSError, EOFError, pickle.PickleError):
            return False
        for message in told:
            warnings.warn(message, stacklevel=1)
        return True

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            self.shutdown()
        finally:
            if self._helper:
                self._helper.kill()
                self._helper.communicate()


def _would_help() -> bool:
    return cores() > 1 and "matplotlib" not in sys.modules


def _helper() -> "subprocess.Popen[bytes] | None":
    """None where no other Python can be started."""
    if sys.executable and not getattr(sys, "frozen", False):
        with suppress(OSError):
            command, pipe = [sys.executable, "-c", _SERVE, *map(str, sys.path)], subprocess.PIPE
            return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    return None


def _draw(views: list[View], picture: Path) -> None:
    from fracjax.plotting.figure import draw_views

    draw_views(views, picture, views[0].options.title)


def serve() -> None:
    """The other process. It answers each picture with its warnings, and ends at an error or with its input."""
    gc.disable()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    import_module("fracjax.plotting.figure")
    import_module("fracjax.storage.hdf5")
    import_module("fracjax.plotting.canvas").warm_up()
    gc.freeze()
    gc.enable()
    while True:
        job = pickle.load(sys.stdin.buffer)
        with warnings.catch_warnings(record=True) as caught:
            _draw(*job)
        answers.write(pickle.dumps([each.message for each in caught]))
        answers.flush()
