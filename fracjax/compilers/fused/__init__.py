"""A compiler from a JAX function to one loop nest on vectors of lanes, through LLVM. It knows no numerics.

    jaxpr -> Program (program.py) -> LLVM's text (interpreter.py) -> machine code (native.py) -> Kernel (kernel.py)

The function is traced for one lane. Each of its numbers becomes a vector with an entry for each lane, or stays a
scalar if it cannot differ between lanes. On a GPU each lane is a thread instead (cuda.py).
Whatever the compiler cannot do exactly raises `Unsupported`.
"""
