"""Stand-ins for GPUs, and a reader of the programs that XLA compiles for one."""

import re
from collections import Counter
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np

from fracjax.compilers import engines
from fracjax.compilers.fused import cuda, kernel, native
from fracjax.sweeping import machine


@dataclass(frozen=True)
class StandIn:
    id: int
    device_kind: str = "stand-in"
    platform: str = "gpu"

    def memory_stats(self):
        return {"bytes_limit": 60 * 10**9}


def threads_on_cpu(translation):
    """The code of one thread, for this processor: run(inputs, outputs, scratch, thread)."""
    run = native.load(native.machine_code(translation.code), translation.c_functions)
    return lambda inputs, outputs, scratch, thread: run(
        *(each.ctypes.data for each in (inputs, outputs, scratch)), thread
    )


def _launched_on_cpu(code, device, lowered=engines.Cuda.lowered):
    if device.platform != "cpu":  # one that is described, to compile for
        return lowered(code, device)
    translation, run = code.threads, threads_on_cpu(code.threads)

    def launch(records):
        inputs = np.array(records)
        outputs, scratch = (
            kernel.aligned(len(inputs), n) for n in (translation.output_bytes, translation.scratch_bytes)
        )
        for thread in reversed(range(len(inputs) * cuda.WARP)):
            run(inputs, outputs, scratch, thread)
        return outputs

    return SimpleNamespace(compile=lambda options: launch)


def stand_in_gpus(monkeypatch, count, kind="stand-in"):
    """JAX seems to have these GPUs, and the CPU does their work. Returns a count of each one's lanes, by its number."""
    devices, lanes_on = [StandIn(number, kind) for number in range(count)], Counter()
    cpu = jax.local_devices(backend="cpu")
    real_on = getattr(engines.Xla.on, "real", engines.Xla.on)

    def on(code, device):
        run = real_on(code, cpu[0])

        def counted(argument):
            if device.platform == "gpu":
                lanes_on[device.id] += len(argument.step)
            return run(argument)

        return counted

    on.real = real_on
    monkeypatch.setattr(machine, "local_devices", lambda device: cpu if device == "cpu" else devices)
    monkeypatch.setattr(engines.Xla, "on", on)
    monkeypatch.setattr(engines.Cuda, "lowered", _launched_on_cpu)
    return lanes_on


class Loop(NamedTuple):
    """A computation of a compiled program."""

    launches: int  # its own, in one pass
    branches: int  # the host waits for the test of each
    inner: list["Loop"]
    turns: int | None = 1  # None where the host must wait for each test

    def total(self, own):
        """In one pass, counting one turn of each inner loop whose turns are not fixed."""
        return own(self) + sum((each.turns or 1) * each.total(own) for each in self.inner)

    @property
    def all_launches(self):
        return self.total(lambda loop: loop.launches)

    @property
    def waits(self):
        """A loop whose turns are not fixed is tested before its turn and after it."""
        return self.total(lambda loop: loop.branches + 2 * sum(each.turns is None for each in loop.inner))

    @property
    def busiest(self):
        """The innermost loop with the most launches."""
        return max(self.inner, key=lambda each: (each.turns or 1) * each.all_launches).busiest if self.inner else self


_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "add-dependency"}


def read_program(text):
    """The entry of a compiled program's text."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def read(name, turns=1):
        launches, branches, inner = 0, 0, []
        for line in bodies[name].splitlines():
            operation = re.search(r"[\]})] ([a-z-]+)\(", line)[1]
            if operation == "while":
                fixed = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                inner.append(read(re.search(r"body=(%[\w.-]+)", line)[1], fixed and int(fixed[1])))
            elif operation in ("call", "conditional"):
                branches += operation == "conditional"
                inner += [read(each) for each in re.findall(r"%[\w.-]+", line.partition("), ")[2]) if each in bodies]
            else:
                launches += operation not in _FREE
        return Loop(launches, branches, inner, turns)

    return read(re.search(r"^ENTRY (%[\w.-]+)", text, re.MULTILINE)[1])
