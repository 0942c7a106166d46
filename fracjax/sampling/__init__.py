"""Samplers: what to keep of a trajectory, reduced inside the time loop."""

from fracjax.sampling.base import Sampler
from fracjax.sampling.events import AtImpulses, Extrema, Poincare
from fracjax.sampling.timed import Stroboscopic, Trajectory

SAMPLERS: dict[str, type[Sampler]] = {
    kind.kind: kind for kind in (Stroboscopic, Poincare, Extrema, AtImpulses, Trajectory)
}

__all__ = ["SAMPLERS", "AtImpulses", "Extrema", "Poincare", "Sampler", "Stroboscopic", "Trajectory"]
