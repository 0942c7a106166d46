"""Pictures that a second process draws."""

import subprocess
from pathlib import Path

import pytest
from helpers import COMMAND, SMALL

import fracjax as fj
from fracjax.cli import artist
from fracjax.plotting.panels import views_of
from fracjax.plotting.view import Options

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format3.h5"


@pytest.fixture
def helped(monkeypatch):
    monkeypatch.setattr(artist, "_would_help", lambda: True)
    with artist.Artist(wanted=True) as made:
        yield made


def test_its_picture_and_its_warnings_are_those_of_this_process(helped, tmp_path, monkeypatch):
    views = views_of(fj.load(FIXTURE).store, Options(title="\U00012000"))  # cuneiform
    with pytest.warns(fj.FracjaxWarning, match="no installed font"):
        artist._draw(views, tmp_path / "here.png")
    monkeypatch.setattr(artist, "_draw", lambda *_: pytest.fail("it was drawn here"))
    with pytest.warns(fj.FracjaxWarning, match="no installed font"):
        helped.draw(views, tmp_path / "there.png")
    assert (tmp_path / "here.png").read_bytes() == (tmp_path / "there.png").read_bytes()


def test_its_error_is_raised_here_and_the_next_picture_is_still_drawn(helped, tmp_path):
    views = views_of(fj.load(FIXTURE).store, Options())
    with pytest.raises(fj.InputError, match="End the name in"):
        helped.draw(views, tmp_path / "a.bmp")
    assert helped.draw(views, tmp_path / "a.png").exists()


@pytest.mark.ci
def test_the_command_draws_and_says_nothing_else(tmp_path):
    done = subprocess.run(
        [*COMMAND, *SMALL[:-1], "output=a.h5"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert (tmp_path / "a.png").exists() and "Traceback" not in done.stderr and done.stdout.endswith("a.png\n")
