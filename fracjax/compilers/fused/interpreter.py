"""Walks a Program and writes its code: loops, branches, and which arrays may be overwritten in place."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from fracjax.compilers.fused import arrays, indexing
from fracjax.compilers.fused.carry import Carry
from fracjax.compilers.fused.code import BOOL, Code, Unsupported, Value, constant
from fracjax.compilers.fused.memory import Buffer, Index, Layout, Position, index_math
from fracjax.compilers.fused.program import Program, Step, Variable
from fracjax.compilers.fused.scalars import apply, clamp, select
from fracjax.compilers.fused.tensors import (
    Tensor,
    contents,
    entries,
    is_small,
    known,
    settled,
    stored,
    unrolled,
    visit,
    write,
)

_RULES = arrays.RULES | indexing.READS
_DEEPEST_FORMULA = 24  # keeps Python's recursion shallow


class Interpreter:
    def __init__(self, code: Code) -> None:
        self.code = code
        self._needed: list[dict[object, Tensor]] = []  # every array that a later step will read

    def run(self, program: Program, arguments: Sequence[Tensor]) -> list[Tensor]:
        live: dict[object, Tensor] = {}
        uses_left: dict[Variable, int] = {}

        def define(variables: Sequence[Variable], tensors: Sequence[Tensor]) -> None:
            for variable, tensor in zip(variables, tensors, strict=True):
                if variable.uses:
                    live[variable], uses_left[variable] = self._placed(variable, tensor), variable.uses

        def take(variable: Variable) -> Tensor:
            if variable.known is not None:
                return known(self.code, variable, variable.known)
            uses_left[variable] -= 1
            return live[variable] if uses_left[variable] else live.pop(variable)

        self._needed.append(live)
        define(program.inputs, arguments)
        for step in program.steps:
            define(step.results, self._step(step, [take(operand) for operand in step.operands]))
        self._needed.pop()
        return [take(variable) for variable in program.outputs]

    def _placed(self, variable: Variable, tensor: Tensor) -> Tensor:
        """A small array is worked out now. A large one stays a formula only if nothing would be computed twice."""
        if is_small(tensor.shape) and (tensor.work or tensor.reads) and tensor.buffer is None:
            return unrolled(self.code, variable, tensor.get)
        return settled(self.code, tensor) if variable.uses > 1 or tensor.work > _DEEPEST_FORMULA else tensor

    def _step(self, step: Step, operands: list[Tensor]) -> list[Tensor]:
        if step.programs:
            return {"while": self._while, "scan": self._scan, "cond": self._cond}[step.name](step, operands)
        if step.name in indexing.UPDATES:
            return [self._update(step, operands)]
        if step.name not in _RULES:
            raise Unsupported(f"the operation {step.name}")
        results = _RULES[step.name](self.code, step.results, *operands, **step.params)
        return results if isinstance(results, list) else [results]

    @contextmanager
    def _keeping(self, tensors: Sequence[Tensor]) -> Iterator[None]:
        """Keep these from being overwritten."""
        self._needed.append(dict(enumerate(tensors)))
        yield
        self._needed.pop()

    def _spare(self, operands: Sequence[Tensor], number: int, layout: Layout) -> Buffer | None:
        """An operand's buffer, if nothing else will read it and it can hold `layout`."""
        buffer = operands[number].buffer
        if buffer is None or not buffer.writable or buffer.varies != layout.varies:
            return None
        others = [*operands[:number], *operands[number + 1 :]]
        others += [tensor for live in self._needed for tensor in live.values()]
        return None if any(buffer in tensor.reads for tensor in others) else buffer

    def _update(self, step: Step, operands: list[Tensor]) -> Tensor:
        code, (out,), old = self.code, step.results, operands[0]
        update = indexing.UPDATES[step.name](code, *operands, **step.params)

        def joined(before: Value, index: Index, wanted: Value) -> Value:
            value = update.values.get(index)
            return select(
                code, wanted, apply(code, update.operation, before, value) if update.operation else value, before
            )

        if is_small(out.shape):
            targets = {index: update.target(index) for index in entries(update.values.shape)}
            if not any(isinstance(at, Value) for place, _ in targets.values() for at in place):
                values: dict[Index, Value] = {index: old.get(index) for index in entries(out.shape)}
                for index, (place, wanted) in targets.items():
                    values[place] = joined(values[place], index, wanted)
                return unrolled(code, out, values.__getitem__)
        buffer = self._spare(operands, 0, out) or stored(code, old, out)

        def store(index: Index) -> None:
            place, wanted = update.target(index)
            buffer.store(place, joined(buffer.load(place), index, wanted))

        visit(code, update.values.shape, store, holds_loads=True)  # two entries may have one target
        return contents(buffer)

    def _invariant(self, tensor: Tensor) -> Tensor:
        """An array that a loop only reads, made ready before the loop."""
        if is_small(tensor.shape) and tensor.reads:
            return unrolled(self.code, tensor, tensor.get)
        return settled(self.code, tensor)

    def _start_loop(self, operands: Sequence[Tensor], first: int, layouts: Sequence[Layout]) -> Carry:
        """The carry of a loop whose carried operands begin at `first`."""
        carry = Carry(self.code, layouts, [self._spare(operands, first + k, each) for k, each in enumerate(layouts)])
        carry.assign(operands[first : first + len(layouts)])
        return carry

    def _while(self, step: Step, operands: list[Tensor]) -> list[Tensor]:
        code, (test, body), tested = self.code, step.programs, step.params["tested"]
        if test.outputs[0].varies:
            raise Unsupported("a loop whose length depends on the state")
        fixed = [self._invariant(each) for each in operands[: len(operands) - len(step.results)]]
        carry = self._start_loop(operands, len(fixed), step.results)

        def goes_on() -> Value:
            with self._keeping(carried := carry.read()):
                return self.run(test, [*fixed[:tested], *carried])[0].get(())

        # Testing before the first turn too lets arithmetic that never changes move out, at no cost if there is no turn.
        again = code.slot(BOOL, False)
        with self._keeping(fixed), code.only_if(goes_on()), code.repeat(again):
            carry.assign(self.run(body, [*fixed[tested:], *carry.read()]))
            code.assign(again, goes_on())
        return carry.read()

    def _scan(self, step: Step, operands: list[Tensor]) -> list[Tensor]:
        code, (body,), length = self.code, step.programs, step.params["length"]
        first, count = step.params["fixed"], step.params["carried"]
        fixed = [self._invariant(each) for each in operands[:first]]
        series = [contents(each.buffer or stored(code, each)) for each in operands[first + count :]]
        carry = self._start_loop(operands, first, step.results[:count])
        collected = [Buffer.scratch(code, out) for out in step.results[count:]]

        def turn(at: Position) -> None:
            layouts = body.inputs[first + count :]
            rows = [
                arrays.view(row, whole, lambda index: (at, *index)) for row, whole in zip(layouts, series, strict=True)
            ]
            results = self.run(body, [*fixed, *carry.read(), *rows])
            for out, buffer, row in zip(step.results[count:], collected, results[count:], strict=True):
                if out.uses:
                    write(buffer, row, lambda index: (at, *index))
            carry.assign(results[:count])

        if length:
            with self._keeping([*fixed, *series]), code.count(length, holds_loads=True) as counter:
                turn(index_math(code, "sub", length - 1, counter) if step.params["reverse"] else counter)
        return [*carry.read(), *map(contents, collected)]

    def _cond(self, step: Step, operands: list[Tensor]) -> list[Tensor]:
        code, (which, *given), first = self.code, operands, step.programs[0]
        if step.operands[0].varies:
            raise Unsupported("a branch that depends on the state")
        # A result that the first branch only hands on can stay in its operand's buffer.
        offered: list[Buffer | None] = []
        for handed, out in zip(first.outputs, step.results, strict=True):
            spare = self._spare(given, first.inputs.index(handed), out) if handed in first.inputs else None
            offered.append(None if spare in offered else spare)
        carry = Carry(code, step.results, offered)
        chosen = clamp(code, constant(0, which.dtype), which.get(()), constant(len(step.programs) - 1, which.dtype))
        for number, branch in enumerate(step.programs):
            with code.only_if(apply(code, "eq", chosen, constant(number, which.dtype))):
                carry.assign(self.run(branch, given))
        return carry.read()
