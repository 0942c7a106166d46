"""The kernel on a GPU is believed only after it has matched XLA on a short run of the very points that it is given."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import jax
import numpy as np

from fracjax.codes import Status
from fracjax.engines import Compiled, host_device
from fracjax.errors import FracjaxError
from fracjax.solver.lanes import Lanes

_STEPS_PAST_IMPULSE, _MOST_STEPS = 256, 4096
_TOLERANCE = 1e-6  # rounding stays below this over so few steps, unless the step is far too long
_passed: WeakKeyDictionary[Compiled, set[Any]] = WeakKeyDictionary()  # the devices, by kernel


class SelfChecked(Compiled):
    """`reference` is the same function on XLA. Its result starts with each lane's status."""

    engine: ClassVar[str] = "fused"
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
            if not _agree(ours, self.reference.on(host_device())(chosen(short)), np.abs(lanes.initial).max()):
                raise _refusal(device, "disagrees with XLA on a short run, so it is not used")
            _passed[self.kernel].add(device)
        return run(lanes)


def _shortened(lanes: Lanes) -> Lanes:
    """To a little past the first impulse, all of it in the window."""
    first_impulse = 0 if lanes.beats is None else lanes.steps
    last = np.minimum(lanes.last, np.minimum(first_impulse + _STEPS_PAST_IMPULSE, _MOST_STEPS))
    zero = np.zeros_like(lanes.window)
    return lanes._replace(last=last, steps=np.minimum(lanes.steps, last), window=zero, first=zero + lanes.spacing)


def _agree(ours: Any, theirs: Any, size: float) -> bool:
    """What a lane holds after it has failed is not compared."""
    sound = theirs[0] == Status.OK
    for mine, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        mine, other = mine[..., sound].astype(float), other[..., sound].astype(float)
        scale = np.abs(other[np.isfinite(other)]).max(initial=size or 1.0)
        if not np.allclose(mine, other, rtol=0, atol=_TOLERANCE * scale, equal_nan=True):
            return False
    return np.array_equal(ours[0], theirs[0])


def _refusal(device: Any, what: str) -> FracjaxError:
    return FracjaxError(
        f"engine: on the {device.device_kind} the fused kernel {what}. "
        "Use engine=xla, and please report what `fracjax doctor` prints."
    )
