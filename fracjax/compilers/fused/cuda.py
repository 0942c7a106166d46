"""The same code on an NVIDIA GPU, with one lane to a thread. XLA launches it.

The threads of a warp share a record, as the lanes of a vector do on a CPU. So their loads and stores are coalesced.
"""

import os
import re
import shutil
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from fracjax.compilers.fused import host, mathlib
from fracjax.compilers.fused.code import Code
from fracjax.compilers.fused.kernel import Translation, emit

WARP = 32
KERNEL_NAME = "fracjax_lanes"
_TRIPLE, _OLDEST_GPU = "nvptx64-nvidia-cuda", "sm_60"  # the driver compiles PTX for any later one
_LIBDEVICE = "nvvm/libdevice/libdevice.10.bc"

_THREAD = """{preamble}
define void @run(ptr noalias %all_in, ptr noalias %all_out, ptr noalias %all_scratch, i64 %thread) nounwind {{
  %warp = udiv i64 %thread, {warp}
  %lane = urem i64 %thread, {warp}
  %inputs = getelementptr inbounds [{input_bytes} x i8], ptr %all_in, i64 %warp
  %outputs = getelementptr inbounds [{output_bytes} x i8], ptr %all_out, i64 %warp
  %scratch = getelementptr inbounds [{scratch_bytes} x i8], ptr %all_scratch, i64 %warp
{body}
  ret void
}}
"""
# A block is one warp, so that even a narrow tile spreads over many multiprocessors.
_ENTRY = f"""
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()

define ptx_kernel void @{KERNEL_NAME}(ptr noalias %inputs, ptr noalias %outputs, ptr noalias %scratch) nounwind {{
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %within = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %first = mul i32 %block, {WARP}
  %number = add i32 %first, %within
  %thread = zext i32 %number to i64
  call void @run(ptr %inputs, ptr %outputs, ptr %scratch, i64 %thread) alwaysinline
  ret void
}}
"""


def for_threads(function: Callable[[Any], Any], example: Any) -> Translation:
    """LLVM's text for any target. Its function `run` does the work of one thread. Raises Unsupported."""

    def module_text(code: Code, input_bytes: int, output_bytes: int) -> str:
        sizes = {"input_bytes": input_bytes, "output_bytes": output_bytes, "scratch_bytes": code.scratch_bytes}
        return _THREAD.format(preamble="\n".join(code.preamble), body=code.body(), warp=WARP, **sizes)

    return emit(function, example, Code(1, threads=WARP), module_text)


def as_ptx(translation: Translation) -> Translation:
    """With the code compiled, and NVIDIA's libdevice in place of the C library."""
    assert isinstance(translation.code, str)
    llvm = host.llvm()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target, context = llvm.Target.from_triple(_TRIPLE).create_target_machine(_OLDEST_GPU, opt=3), llvm.create_context()
    text = re.sub(rf"@{re.escape(mathlib.PREFIX)}", "@__nv_", translation.code)
    module = llvm.parse_assembly(text + _ENTRY, context)
    library = llvm.parse_bitcode(libdevice().read_bytes(), context)
    for each in (module, library):
        each.triple, each.data_layout = _TRIPLE, str(target.target_data)
    module.link_in(library)
    for each in (*module.functions, *module.global_variables):  # so that what is not called is dropped
        if not each.is_declaration and each.name != KERNEL_NAME and not each.name.startswith("llvm."):
            each.linkage = "internal"
    module.verify()
    # Loops over a table stay loops. Unrolled, the table's entries would crowd the registers.
    options = llvm.PipelineTuningOptions(speed_level=1)
    options.loop_unrolling = False
    builder = llvm.create_pass_builder(target, options)
    builder.getModulePassManager().run(module, builder)
    return replace(translation, code=target.emit_assembly(module).encode())


@cache
def libdevice() -> Path:
    """From the `cuda` extra's packages, or from an installed CUDA toolkit."""
    packages = find_spec("nvidia")
    homes = [home for each in (packages and packages.submodule_search_locations) or () for home in Path(each).iterdir()]
    homes += [Path(os.environ[name]) for name in ("CUDA_HOME", "CUDA_ROOT", "CUDA_PATH") if os.environ.get(name)]
    if compiler := shutil.which("nvcc"):
        homes.append(Path(compiler).resolve().parent.parent)
    for home in [*homes, Path("/usr/local/cuda")]:
        if (home / _LIBDEVICE).is_file():
            return home / _LIBDEVICE
    raise FileNotFoundError("NVIDIA's libdevice")


def launch(translation: Translation, inputs: Array) -> Array:
    """One launch, from the warps' input records to their output records. Only XLA's GPU compiler takes it."""
    assert isinstance(translation.code, bytes)
    warps, ptx = len(inputs), re.sub(rb'[\\"\n\t]', lambda found: b"\\%02X" % found[0][0], translation.code)
    texts = {"name": KERNEL_NAME, "kernel_type": "ptx", "kernel_data": ptx.decode()}
    numbers = {"grid_x": warps, "grid_y": 1, "grid_z": 1, "block_x": WARP, "block_y": 1, "block_z": 1}
    settings = [f'{key} = "{text}"' for key, text in texts.items()]
    settings += [f"{key} = {number} : i32" for key, number in (numbers | {"shared_mem_bytes": 0}).items()]
    sizes = translation.output_bytes, max(translation.scratch_bytes, 1)
    outputs, _scratch = jax.ffi.ffi_call(
        "__gpu$xla.gpu.ptx",
        [jax.ShapeDtypeStruct((warps, size), np.uint8) for size in sizes],
        custom_call_api_version=1,
        legacy_backend_config="{" + ", ".join(settings) + "}",
    )(inputs)
    return outputs
