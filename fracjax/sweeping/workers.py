"""Running tasks side by side, one thread for each core or device. Compiled code releases the interpreter's lock."""

import atexit
import queue
import threading
from collections.abc import Callable, Generator, Sequence
from typing import Any

_busy: set[threading.Thread] = set()


def run_tasks(tasks: Sequence[Callable[[], Any]], workers: int) -> Generator[Any]:
    """Call each task, and yield the results as they come.

    The caller's thread only waits, so Ctrl-C reaches it at once. Tasks that have not started by then never do.
    """
    waiting = iter(tasks)
    results: queue.Queue[tuple[Any, BaseException | None]] = queue.Queue()
    room = threading.Semaphore(2 * workers)  # bounds the results that wait for the caller
    stop = threading.Event()

    def work() -> None:
        while room.acquire() and not stop.is_set() and (task := next(waiting, None)) is not None:
            try:
                results.put((task(), None))
            except BaseException as error:
                results.put((None, error))
        room.release()
        _busy.discard(threading.current_thread())

    for _ in range(min(workers, len(tasks))):
        thread = threading.Thread(target=work, daemon=True)
        _busy.add(thread)
        thread.start()
    try:
        for _ in tasks:
            result, error = _next_result(results)
            if error is not None:
                raise error
            room.release()
            yield result
    finally:
        stop.set()
        room.release(workers)


def _next_result(results: queue.Queue[Any]) -> Any:
    while True:
        try:
            return results.get(timeout=0.2)  # a signal that another thread caught is handled between two waits
        except queue.Empty:
            continue


@atexit.register
def _finish_running_tiles() -> None:
    """JAX crashes if it is torn down under a running tile."""
    for thread in list(_busy):
        thread.join()
