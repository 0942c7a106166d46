"""The kernel on a GPU is believed only after it has matched XLA on a short run of the very points that it is given."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import jax
import numpy as np

from fracjax.codes import Status
from fracjax.compilers.engines import Compiled, host_device
from fracjax.errors import FracjaxError
from fracjax.solver.lanes import Lanes

_STEPS, _PERIOD, _DELAY = 320, 128, 40.5  # at most; a period is whole blocks
_TOLERANCE, _ROUNDING = 1e-6, 1e-12  # rounding stays below these over so few steps, unless the step is far too long
_passed: WeakKeyDictionary[Compiled, set[Any]] = WeakKeyDictionary()  # the devices, by kernel


class SelfChecked(Compiled):
    """`reference` is the same function on XLA. Its result starts with each lane's status."""

    engine = "fused"
    LANES: ClassVar[int] = 8

    def __init__(self, kernel: Compiled, reference: Compiled) -> None:
        super().__init__(kernel.recipe)
        self.kernel, self.reference = kernel, reference

    def on(self, device: Any) -> Callable[[Any], Any]:
        try:
            return partial(self._run, self.kernel.on(device), device)
        except jax.errors.JaxRuntimeError as error:
            raise _refusal(device, f"was refused by XLA ({str(error).splitlines()[0]})") from error

    def _run(self, run: Callable[[Lanes], Any], device: Any, lanes: Lanes) -> Any:
        if device not in _passed.setdefault(self.kernel, set()):
            short, spread = _shortened(lanes), np.linspace(0, len(lanes.step) - 1, self.LANES).astype(int)
            chosen = partial(jax.tree.map, lambda each: each[..., spread])
            try:
                ours = chosen(run(short))
            except jax.errors.JaxRuntimeError as error:
                raise _refusal(device, f"did not run ({str(error).splitlines()[0]})") from error
            if not _agree(ours, self.reference.on(host_device())(chosen(short))):
                raise _refusal(device, "disagrees with XLA on a short run, so it is not used")
            _passed[self.kernel].add(device)
        return run(lanes)


def _shortened(lanes: Lanes) -> Lanes:
    """Too short for chaos to magnify rounding, all in the window, and with periods and delays that fit in it."""
    last, spacing = np.minimum(lanes.last, _STEPS), np.minimum(lanes.spacing, _PERIOD)
    short = lanes._replace(last=last, steps=last, window=np.zeros_like(lanes.window), first=spacing, spacing=spacing)
    if lanes.impulse_periods is not None:
        first = lanes.impulse_periods[0]
        impulse_periods = lanes.impulse_periods / first * np.minimum(first, _PERIOD)
        short = short._replace(steps=np.minimum(lanes.steps, _PERIOD), impulse_periods=impulse_periods)
    if lanes.delays is not None:
        short = short._replace(delays=np.minimum(lanes.delays, _DELAY))
    if lanes.handover is not None:
        short = short._replace(handover=np.minimum(lanes.handover, 2 * _PERIOD))
    return short


def _agree(ours: Any, theirs: Any) -> bool:
    """Each quantity is judged by its own size. What a lane holds after it has failed is not compared."""
    sound = theirs[0] == Status.OK
    mine, others = ([leaf[..., sound].astype(float) for leaf in jax.tree.leaves(each)] for each in (ours, theirs))
    sizes = [np.abs(other).max(axis=-1, where=np.isfinite(other), initial=0, keepdims=True) for other in others]
    rounding = _ROUNDING * max(size.max(initial=0) for size in sizes)  # some are differences of the largest
    return np.array_equal(ours[0], theirs[0]) and all(
        np.isclose(one, other, rtol=0, atol=_TOLERANCE * size + rounding, equal_nan=True).all()
        for one, other, size in zip(mine, others, sizes, strict=True)
    )


def _refusal(device: Any, what: str) -> FracjaxError:
    return FracjaxError(
        f"engine: on the {device.device_kind} the fused kernel {what}. "
        "Use engine=xla, and please report what `fracjax doctor` prints."
    )
