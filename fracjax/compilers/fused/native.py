"""From LLVM's text to machine code, and from machine code to a function that Python can call."""

import ctypes
import itertools
import re
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from fracjax.compilers.fused import host, mathlib
from fracjax.compilers.fused.code import Code

_FLUSH_DENORMALS = 0x8040  # in x86's MXCSR. XLA flushes them too, and they are a hundred times slower
_libraries = itertools.count()

_SET_MODE = f"""
  %saved = alloca i32
  %mode = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %saved)
  %old = load i32, ptr %saved
  %new = or i32 %old, {_FLUSH_DENORMALS}
  store i32 %new, ptr %mode
  call void @llvm.x86.sse.ldmxcsr(ptr %mode)"""
_RESTORE_MODE = "call void @llvm.x86.sse.ldmxcsr(ptr %saved)"
_MODULE = """{preamble}
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)

define internal void @vector(ptr noalias %inputs, ptr noalias %outputs, ptr noalias %scratch) noinline nounwind {{
{body}
  ret void
}}

define void @run(ptr %inputs, ptr %outputs, ptr %scratch, i64 %vectors) nounwind {{
start:
  {set_mode}
  br label %next
next:
  %done = phi i64 [0, %start], [%more, %next]
  %in = getelementptr [{input_bytes} x i8], ptr %inputs, i64 %done
  %out = getelementptr [{output_bytes} x i8], ptr %outputs, i64 %done
  call void @vector(ptr %in, ptr %out, ptr %scratch)
  %more = add i64 %done, 1
  %again = icmp ult i64 %more, %vectors
  br i1 %again, label %next, label %end
end:
  {restore_mode}
  ret void
}}
"""


def module_text(code: Code, input_bytes: int, output_bytes: int) -> str:
    """A module whose function `run` applies the code to each of one or more vectors of lanes."""
    return _MODULE.format(
        preamble="\n".join(code.preamble),
        body=code.body(),
        input_bytes=input_bytes,
        output_bytes=output_bytes,
        set_mode=_SET_MODE if host.IS_X86 else "",
        restore_mode=_RESTORE_MODE if host.IS_X86 else "",
    )


def c_functions(code: Code) -> list[str]:
    """Those that the code calls."""
    declarations = "\n".join(line for line in code.preamble if line.startswith("declare"))
    return re.findall(rf"@{re.escape(mathlib.PREFIX)}(\w+)", declarations)


def _target() -> Any:
    llvm = host.llvm()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, addresses = llvm.get_process_triple(), {"reloc": "pic", "codemodel": "small"}
    if host.IS_WINDOWS:  # the older linker needs ELF, and addresses that reach the C library wherever that lies
        triple, addresses = f"{triple}-elf", {"reloc": "static", "codemodel": "large"}
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(llvm.get_host_cpu_name(), host.features(), opt=1, **addresses)


def machine_code(text: str) -> bytes:
    """An object file. The loops are already as they should be, so only a few quick passes run."""
    llvm = host.llvm()
    target, module = _target(), llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_aggressive_dce_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.PipelineTuningOptions()))
    return bytes(target.emit_object(module))


@cache
def _linker() -> Any:
    # JITLink keeps a kernel's code and tables together. The older linker may put them too far apart, and then aborts.
    # Windows has only the older one.
    return host.llvm().create_lljit_compiler(_target(), use_jit_link=not host.IS_WINDOWS)


def load(object_file: bytes, c_functions: Sequence[str]) -> Callable[[int, int, int, int], None]:
    """The module's `run`. A call releases the interpreter's lock."""
    builder = host.llvm().JITLibraryBuilder().add_object_img(object_file).add_current_process().export_symbol("run")
    for name in c_functions:
        builder.import_symbol(mathlib.PREFIX + name, mathlib.address(name))
    library = builder.link(_linker(), f"kernel{next(_libraries)}")
    run: Any = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)(library["run"])
    run.library = library  # the code is unloaded when this is collected
    return run
