"""A result in words, and in xarray."""

from helpers import JOB, in_xarray

import fracjax as fj


def test_a_result_in_words_and_in_xarray(tmp_path):
    result = fj.run(JOB, "spectrum=true", f"output={tmp_path}/a.h5")
    assert all(words in str(result) for words in ("axis k: 3 values", "periodic 3", "from -2 to -0.5", "No step check"))
    with in_xarray(tmp_path / "a.h5") as stored:
        assert result.to_xarray().equals(stored)


def test_a_second_hump_is_not_taken_for_a_doubling(cli):
    """y follows cos t + b cos 2t, which has a second maximum from b = 1/4 on, and always repeats after 2 pi."""
    model = {"equations": {"y": "-sin(t) - 2*b*sin(2*t)"}, "initial": [0]}
    sampler = {"kind": "extrema", "variable": "y", "duration": 200, "keep": 200}
    fj.run({"model": model, "over": {"b": [0.1, 0.5]}, "sampler": sampler, "step_check": False, "output": "a.h5"})
    assert "1 -> 2 between 0.1 and 0.5 (repeating after t = 6.283 -> 6.283, so nothing doubles" in cli("info", "a.h5")
    assert "write at.b=0.5" in cli("orbit", "a.h5", "b=0.5", code=2)
