"""Samplers: what to keep of a trajectory, reduced inside the time loop."""

from fracjax.sampling.base import Sampler
from fracjax.sampling.events import Extrema, Poincare
from fracjax.sampling.timed import Stroboscopic, Trajectory

SAMPLERS: dict[str, type[Sampler]] = {kind.kind: kind for kind in (Stroboscopic, Poincare, Extrema, Trajectory)}

__all__ = ["SAMPLERS", "Extrema", "Poincare", "Sampler", "Stroboscopic", "Trajectory"]
