"""Arrays that a loop or a branch assigns: small ones in registers, and large ones in a buffer each."""

from collections.abc import Sequence

from fracjax.compilers.fused.code import Code, Slot
from fracjax.compilers.fused.memory import Buffer, Index, Layout
from fracjax.compilers.fused.tensors import Tensor, contents, entries, is_small, stored, unrolled, write


class Carry:
    """`offered` holds, for each array, a buffer that may be taken over for it, or None."""

    def __init__(self, code: Code, layouts: Sequence[Layout], offered: Sequence[Buffer | None]) -> None:
        self.code, self.layouts = code, layouts
        self.homes: list[Buffer | dict[Index, Slot]] = []
        for layout, buffer in zip(layouts, offered, strict=True):
            if is_small(layout.shape):
                self.homes.append({index: code.slot(layout.dtype, layout.varies) for index in entries(layout.shape)})
            else:
                self.homes.append(buffer or Buffer.scratch(code, layout))

    def read(self) -> list[Tensor]:
        return [self._read(layout, home) for layout, home in zip(self.layouts, self.homes, strict=True)]

    def _read(self, layout: Layout, home: Buffer | dict[Index, Slot]) -> Tensor:
        if isinstance(home, Buffer):
            return contents(home)
        return unrolled(self.code, layout, lambda index: self.code.read(home[index]))

    def assign(self, values: Sequence[Tensor]) -> None:
        """All at once: no array is overwritten while another's new value has still to read it."""
        changes: dict[Buffer, Tensor] = {}
        for home, value in zip(self.homes, values, strict=True):
            if not isinstance(home, Buffer):
                for index, slot in home.items():
                    self.code.assign(slot, value.get(index))
            elif value.buffer is not home:
                changes[home] = value
        while changes:
            ready = next((home for home in changes if not _readers(home, changes)), None)
            if ready is not None:
                write(ready, changes.pop(ready))
            else:  # each waits for another, so some go through a copy
                for reader in _readers(next(iter(changes)), changes):
                    changes[reader] = contents(stored(self.code, changes[reader]))


def _readers(buffer: Buffer, changes: dict[Buffer, Tensor]) -> list[Buffer]:
    """The homes whose new values would be spoilt if `buffer` were written now."""
    return [
        home
        for home, value in changes.items()
        if buffer in value.reads and not (home is buffer and value.reads[buffer])
    ]
