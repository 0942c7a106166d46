"""Drawing on a thread of its own, while the others solve."""

from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

from fracjax.plotting.view import View


class Artist(ThreadPoolExecutor):
    """If pictures are `wanted`, it imports Matplotlib at once, so that the first need not wait for that."""

    def __init__(self, *, wanted: bool) -> None:
        super().__init__(max_workers=1)
        if wanted:
            self.submit(import_module, "fracjax.plotting.figure")


def draw(views: list[View], picture: Path) -> Path:
    from fracjax.plotting.figure import draw_views

    draw_views(views, picture, views[0].options.title)
    return picture
