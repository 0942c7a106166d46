"""Compares fracjax's answers with the plain solver's."""

from collections import namedtuple
from dataclasses import replace
from functools import cached_property

import numpy as np

from generated import runs
from generated.flows import Unsure
from generated.formulas import nudged
from generated.plain import PILED, Plain

GENEROUS = 100  # times the method's error; the same for every model
PROMISED = 0.01  # of a variable's size

# `kind` is right, flagged, refused, wrong or unsure. `job` is given with the wrong ones.
Verdict = namedtuple("Verdict", "kind why job", defaults=("", ""))
Fault = namedtuple("Fault", "sampler why")
RIGHT = Verdict("right")


def method_error(model):
    power = min(2, 1 + min(model.orders)) if model.fractional or model.delays else 4
    return (model.pace * model.dt) ** power


def tolerance(model):
    """As a share of a variable's size, and in units of time."""
    return min(GENEROUS * method_error(model), PROMISED)


def _sample(plain, t):
    """A sample at a timed impulse's instant is the state before it."""
    exact = [event.before for event in plain.events if event.timed and abs(event.t - t) <= plain.instant]
    return exact[0] if exact else plain.state(t)


def _fits(plain, t, u, slack):
    """Whether the plain orbit comes this near to u within `slack` of t. A timed jump has no error in its time."""
    room, edge = slack * plain.size, 2 * plain.instant
    if np.all(abs(u - _sample(plain, t)) <= room):
        return True
    near = [event for event in plain.events if abs(event.t - t) <= slack]
    start = max([t - slack, 0] + [event.t + edge for event in near if event.timed and event.t < t - plain.instant])
    end = min([t + slack] + [event.t for event in near if event.timed and event.t >= t - plain.instant])
    states = [plain.state(start)]
    for event in [*(event for event in near if start <= event.t <= end), None]:
        stop = event.t if event else end
        states += [plain.state(when) for when in np.linspace(start, stop, 5)[1:]]
        if event and event.timed:  # an orbit that runs early would have gone on
            states.append(2 * event.before - plain.state(max(start, 2 * stop - t - slack)))
        if np.all((np.min(states, axis=0) - room <= u) & (u <= np.max(states, axis=0) + room)):
            return True
        if event is None or (event.timed and event.t == end):
            return False
        start, states = stop, [event.after]


def fault(plain, answer, slack, idle=None):
    """The first way in which the answer differs from the plain one, or None."""
    end = plain.model.horizon - 2 * slack
    if plain.piled_at is not None:  # the last bounces are shorter than a step
        end = min(end, plain.piled_at - 10 * plain.model.dt)
    if answer.status != "OK":
        end = min(end, answer.failed_at - 10 * plain.model.dt)

    def compared(t):
        return not idle or abs(t - idle * round(t / idle)) > 2 * slack

    given = list(zip(answer.event_t, answer.event_u, strict=True))
    for event in plain.events:
        if event.t > end:
            break
        close = [k for k, (t, _) in enumerate(given) if abs(t - event.t) <= slack]
        if not close and event.t == 0:  # a window opens just after its start
            continue
        if not close:
            return Fault("impulses", f"no impulse at t = {event.t:.9g}; it has {np.round(answer.event_t[:12], 7)}")
        _, u = given.pop(min(close, key=lambda k: abs(given[k][0] - event.t)))
        agrees = np.all(abs(u - event.before) <= slack * plain.size) or (
            event.timed and _fits(plain, event.t, u, slack)
        )
        if compared(event.t) and not agrees:
            return Fault("impulses", f"before the impulse at t = {event.t:.9g} it has {u}, not {event.before}")
    # The plain solver probes where an orbit moves, so a landing that fires within the probe is one event to it.
    merged = [event.t for event in plain.events if len(event.fired) > 1]
    given = [(t, u) for t, u in given if not any(0 < t - when < PILED for when in merged)]
    if extra := [t for t, _ in given if t < end - slack and compared(t)]:
        return Fault("impulses", f"an impulse too many at t = {extra[0]:.9g}")
    for t, u in zip(answer.t, answer.u, strict=True):
        if not t > end and not (np.isnan(t) and answer.status != "OK") and not _fits(plain, np.nan_to_num(t), u, slack):
            return Fault("trajectory", f"at t = {t:.9g} it has {u}, not {_sample(plain, t)}")
    if plain.piled_at is not None and plain.piled_at < plain.model.horizon - slack and answer.status == "OK":
        return Fault("trajectory", f"impacts pile up at t = {plain.piled_at:.9g}, but its status is OK")
    return None


def as_answer(plain):
    t = np.arange(0, plain.model.horizon, plain.model.every)
    u = np.array([_sample(plain, when) for when in t])
    before = np.reshape([event.before for event in plain.events], (-1, u.shape[1]))
    ending = () if plain.piled_at is None else ("ENDLESS_EVENTS", plain.piled_at)
    return runs.Answer(t, u, np.array([event.t for event in plain.events]), before, *ending)


class Reference:
    """The plain answer to one model. Two solvers that agree need no third, so it is refined only for a dispute."""

    def __init__(self, model):
        self.model, self.slack, self.quick = model, tolerance(model), Plain(model)

    @cached_property
    def sure(self):
        """A finer answer, or None if that moves with the step, the width of an instant or a nudge."""
        model = self.model
        # An error of the method's own size must not matter either, unless it would part events that truly coincide.
        size = 1e-9 if "threshold on time" in self.quick.coincidences else max(1e-9, self.slack / GENEROUS)
        try:
            fine = Plain(model, fineness=4)
            if fault(fine, as_answer(Plain(model, fineness=2)), self.slack / 4):
                return None
            for sign, instant in (1, 2e-6), (-1, 0.5e-6):
                if fault(fine, as_answer(Plain(nudged(model, sign * size), 2, instant)), self.slack / 2):
                    return None
        except Unsure:
            return None
        return fine

    def verdict(self, changed, answer):
        """On the answer to this model, or to a changed one."""
        model = changed.model
        if answer.refusal:
            return Verdict("refused", answer.refusal, runs.job(model, "trajectory"))
        if answer.crash:
            return Verdict("wrong", f"it crashed: {answer.crash}", runs.job(model, "trajectory"))
        readings = changed.undo(answer)

        def first_fault(plain):
            return next(filter(None, (fault(plain, each, self.slack, changed.idle) for each in readings)), None)

        found = first_fault(self.quick)
        doubts = self._doubts(readings[0])
        if found and not doubts:
            if self.sure is None:
                return Verdict("unsure")
            found = first_fault(self.sure)
        if found and not doubts and model.way != "checked":
            checked = runs.answers([replace(model, way="checked")])[0]
            doubts = [message for message in checked.warnings if "Step check" in message]
        if doubts:
            return Verdict("flagged", doubts[0], runs.job(model, "trajectory"))
        return Verdict("wrong", found.why, runs.job(model, found.sampler)) if found else RIGHT

    def _doubts(self, answer):
        """What fracjax said against its own answer, but for what it ought to say."""
        piled_at, soon = self.quick.piled_at, 10 * self.model.dt
        if answer.status == "ENDLESS_EVENTS" and piled_at is not None and abs(answer.failed_at - piled_at) <= soon:
            return []
        if answer.status != "OK":
            return [f"{answer.status} at t = {answer.failed_at:.6g}"]
        said = [each for each in answer.warnings if not (self.quick.passed_at_start and "started on a thr" in each)]
        return [] if self.quick.leapt else said
