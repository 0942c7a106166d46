"""A JAX function as a kernel: translated, compiled, kept, and called on NumPy arrays."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from fracjax.compilers.fused import native
from fracjax.compilers.fused.code import Code, Unbuildable, Unsupported
from fracjax.compilers.fused.interpreter import Interpreter
from fracjax.compilers.fused.memory import ALIGNMENT, Buffer, Layout, padded_bytes
from fracjax.compilers.fused.program import from_jaxpr
from fracjax.compilers.fused.tensors import contents, write


@dataclass(frozen=True)
class _Port:
    """Where one input or output lies in the record of a vector of lanes."""

    shape: tuple[int, ...]  # with one lane, on the last axis
    dtype: np.dtype
    varies: bool
    offset: int

    def within(self, records: np.ndarray, width: int) -> np.ndarray:
        """A view (..., vectors, width) of records (vectors, bytes)."""
        item, axes = self.dtype.itemsize, self.shape[:-1]
        strides = [item * width * math.prod(axes[:k]) for k in range(len(axes))]  # the first axis runs fastest
        shape = (*axes, len(records), width)
        return np.ndarray(shape, self.dtype, records, self.offset, (*strides, records.shape[1], item))


def _ports(layouts: Sequence[Layout], code: Code) -> tuple[list[_Port], int]:
    """The ports of a record, and its size."""
    ports, size = [], 0
    for layout in layouts:
        if layout.shape[-1:] != (1,):
            raise Unsupported("an argument or result without the lanes on its last axis")
        ports.append(_Port(layout.shape, layout.dtype, code.width > 1, size))
        size += padded_bytes(layout.shape, layout.dtype, code.width * code.threads)
    return ports, size


@dataclass(frozen=True)
class Translation:
    """A kernel as plain data, which can be pickled."""

    code: str | bytes  # LLVM's text, or once compiled an object file or PTX
    c_functions: list[str]
    width: int  # lanes in a record: those of a vector, or a warp of threads
    inputs: list[_Port]
    outputs: Any  # the function's result, with a port for each array
    input_bytes: int
    output_bytes: int
    scratch_bytes: int

    def compiled(self) -> "Translation":
        return replace(self, code=native.machine_code(self.code)) if isinstance(self.code, str) else self

    def pack(self, argument: Any) -> np.ndarray:
        """The records (vectors, bytes) of an argument. Its last lane fills the last record."""
        arrays = jax.tree.leaves(argument)
        count = arrays[0].shape[-1]
        vectors = -(-count // self.width)
        lanes = np.minimum(np.arange(vectors * self.width), count - 1).reshape(vectors, self.width)
        records = aligned(vectors, self.input_bytes)
        for port, array in zip(self.inputs, arrays, strict=True):
            port.within(records, self.width)[...] = array[..., lanes]
        return records

    def unpack(self, records: np.ndarray, count: int) -> Any:
        """The result for `count` lanes."""

        def array(port: _Port) -> np.ndarray:
            return port.within(records, self.width).reshape(*port.shape[:-1], len(records) * self.width)[..., :count]

        return jax.tree.map(array, self.outputs)


def translate(function: Callable[[Any], Any], example: Any, width: int) -> Translation:
    """Every array that the function takes and returns has the lanes on its last axis. Raises Unsupported."""
    return emit(function, example, Code(width), native.module_text)


def emit(
    function: Callable[[Any], Any], example: Any, code: Code, module_text: Callable[[Code, int, int], str]
) -> Translation:
    """Write the function into `code`. `module_text` completes it, given the sizes of the input and output records."""
    one_lane = jax.tree.map(lambda array: jax.ShapeDtypeStruct((*array.shape[:-1], 1), array.dtype), example)
    with jax.enable_x64(True):
        jaxpr, result = jax.make_jaxpr(function, return_shape=True)(one_lane)
        try:
            program = from_jaxpr(jaxpr, lanes_differ=code.width > 1)
            inputs, input_bytes = _ports(program.inputs, code)
            outputs, output_bytes = _ports(program.outputs, code)
            arguments = [contents(Buffer.within(code, port, "%inputs", port.offset, writable=False)) for port in inputs]
            results = Interpreter(code).run(program, arguments)
        except (TypeError, KeyError, AttributeError) as error:  # a newer JAX may give a primitive new options
            raise Unsupported(f"a form of a primitive that it does not know ({error!r})") from error
        except (ArithmeticError, AssertionError, LookupError, RecursionError, ValueError) as error:
            raise Unbuildable.after(error) from error
    for port, tensor in zip(outputs, results, strict=True):
        write(Buffer.within(code, port, "%outputs", port.offset, writable=True), tensor)
    return Translation(
        code=module_text(code, input_bytes, output_bytes),
        c_functions=native.c_functions(code),
        width=code.width * code.threads,
        inputs=inputs,
        outputs=jax.tree.unflatten(jax.tree.structure(result), outputs),
        input_bytes=input_bytes,
        output_bytes=output_bytes,
        scratch_bytes=code.scratch_bytes,
    )


def aligned(rows: int, size: int) -> np.ndarray:
    block = np.empty(rows * size + ALIGNMENT, np.uint8)
    return block[-block.ctypes.data % ALIGNMENT :][: rows * size].reshape(rows, size)


class Kernel:
    """The compiled function, for any number of lanes. Threads may share it."""

    def __init__(self, translation: Translation) -> None:
        self.translation = translation = translation.compiled()
        assert isinstance(translation.code, bytes)
        self._run = native.load(translation.code, translation.c_functions)

    def __call__(self, argument: Any) -> Any:
        made, inputs = self.translation, self.translation.pack(argument)
        outputs, scratch = aligned(len(inputs), made.output_bytes), aligned(1, made.scratch_bytes)
        self._run(inputs.ctypes.data, outputs.ctypes.data, scratch.ctypes.data, len(inputs))
        return made.unpack(outputs, jax.tree.leaves(argument)[0].shape[-1])
