"""The two compilers of a function of lanes: XLA, and the fused kernel. Each thing is compiled once.

A function is called as `function(*settings, argument)`. The settings are hashable and shape the code, and every array
in the argument and the result has the lanes on its last axis.
"""

import dataclasses
import hashlib
import pickle
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from fracjax import cache as disk
from fracjax.fused import host
from fracjax.fused.code import Unsupported
from fracjax.fused.kernel import Kernel, Translation, translate

# Tiles already run side by side, so XLA's own threads would only get in their way.
_CPU_OPTIONS = {"xla_cpu_multi_thread_eigen": False}
_XLA_HELPER_LANES = 1024
_lock = threading.Lock()


class Recipe(NamedTuple):
    """All that decides a piece of compiled code."""

    function: Callable[..., Any]
    settings: tuple[Any, ...]
    width: int  # lanes in a vector of the kernel, or in one call of XLA's code
    structure: Any  # of the argument
    arrays: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, function: Callable[..., Any], settings: tuple[Any, ...], example: Any, width: int) -> "Recipe":
        leaves, structure = jax.tree.flatten(example)
        arrays = tuple(jax.ShapeDtypeStruct((*leaf.shape[:-1], width), leaf.dtype) for leaf in leaves)
        return cls(function, settings, width, structure, arrays)

    @property
    def example(self) -> Any:
        return jax.tree.unflatten(self.structure, self.arrays)


class Compiled(ABC):
    """A function that takes NumPy arrays with any number of lanes. Threads may share it."""

    engine: ClassVar[str]

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self._lock = recipe, threading.Lock()

    @abstractmethod
    def on(self, device: Any) -> Callable[[Any], Any]:
        """The function, compiled for a device. A second thread waits for the first to compile it."""


class _Xla(Compiled):
    engine: ClassVar[str] = "xla"

    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe)
        self._code: dict[Any, Any] = {}

    def on(self, device: Any) -> Callable[[Any], Any]:
        with self._lock, jax.enable_x64(True):
            if device not in self._code:
                function, settings = self.recipe.function, self.recipe.settings
                zeros = jax.tree.map(lambda array: np.zeros(array.shape, array.dtype), self.recipe.example)
                jitted = jax.jit(function, static_argnums=tuple(range(len(settings))))
                lowered = jitted.lower(*settings, jax.device_put(zeros, device))
                self._code[device] = lowered.compile(_CPU_OPTIONS if device.platform == "cpu" else None)  # type: ignore[arg-type]
        return partial(self._in_tiles, device)

    def _in_tiles(self, device: Any, argument: Any) -> Any:
        count, width, results = jax.tree.leaves(argument)[0].shape[-1], self.recipe.width, []
        for at in range(0, count, width):
            lanes = np.minimum(np.arange(at, at + width), count - 1)  # the last lane fills its tile
            tile = jax.tree.map(partial(np.take, indices=lanes, axis=-1), argument)
            with jax.enable_x64(True):
                results.append(jax.device_get(self._code[device](jax.device_put(tile, device))))
        return jax.tree.map(lambda *tiles: np.concatenate(tiles, -1)[..., :count], *results)


class _Fused(Compiled):
    engine: ClassVar[str] = "fused"

    def __init__(self, recipe: Recipe) -> None:
        """Raises Unsupported."""
        super().__init__(recipe)
        self._key = _cache_key(recipe)
        self._kernel: Kernel | None = None
        if self._key and (stored := disk.read(self._key)):
            self._translation: Translation = pickle.loads(stored)
        else:
            self._translation = translate(partial(recipe.function, *recipe.settings), recipe.example, recipe.width)

    def on(self, device: Any) -> Callable[[Any], Any]:
        with self._lock:
            if self._kernel is None:
                made = self._translation.compiled()
                if self._key and made is not self._translation:
                    disk.write(self._key, pickle.dumps(made))
                self._translation, self._kernel = made, Kernel(made)
            return self._kernel


def _cache_key(recipe: Recipe) -> str | None:
    """None for settings that hold a caller's own class, whose code the key could not cover."""
    if not _is_ours(recipe.settings):
        return None
    name = f"{recipe.function.__module__}.{recipe.function.__qualname__}"
    return repr((name, *recipe[1:], _source_digest(), jax.__version__, host.description()))


def _is_ours(setting: Any) -> bool:
    if type(setting).__module__.partition(".")[0] not in ("fracjax", "builtins"):
        return False
    if dataclasses.is_dataclass(setting):
        return all(_is_ours(getattr(setting, each.name)) for each in dataclasses.fields(setting))
    return not isinstance(setting, tuple) or all(map(_is_ours, setting))


@cache
def _source_digest() -> str:
    """Stands for the version of fracjax, and also changes with an edit to a checkout."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@lru_cache(maxsize=128)
def _made(kind: type[_Xla] | type[_Fused], recipe: Recipe) -> Compiled | str:
    """The code, or what the kernel lacks."""
    try:
        return kind(recipe)
    except Unsupported as missing:
        return str(missing)


def _once(kind: type[_Xla] | type[_Fused], recipe: Recipe) -> Compiled:
    with _lock:
        made = _made(kind, recipe)
    if isinstance(made, str):
        raise Unsupported(made)
    return made


def xla(function: Callable[..., Any], settings: tuple[Any, ...], example: Any, tile: int) -> Compiled:
    return _once(_Xla, Recipe.of(function, settings, example, tile))


def fused(function: Callable[..., Any], settings: tuple[Any, ...], example: Any, width: int) -> Compiled:
    """Raises Unsupported if the kernel cannot do it."""
    return _once(_Fused, Recipe.of(function, settings, example, width))


class Helper(NamedTuple):
    """Where the small calculations around a run are made."""

    engine: str = "auto"
    device: Any = None

    def __call__(self, function: Callable[..., Any], settings: tuple[Any, ...], argument: Any) -> Any:
        """The kernel compiles several times faster than XLA, so it is tried first."""
        if self.engine != "xla":
            try:
                return fused(function, settings, argument, host.register_lanes()).on(None)(argument)
            except Unsupported:
                pass
        rows = max(leaf.size // leaf.shape[-1] for leaf in jax.tree.leaves(argument))
        tile = max(8, _XLA_HELPER_LANES // rows)
        return xla(function, settings, argument, tile).on(self.device or jax.local_devices()[0])(argument)
