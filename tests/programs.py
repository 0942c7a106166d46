"""Seeded random JAX programs, for comparing two compilers.

Numbers are small multiples of a quarter, with some NaN and infinities, and every result is brought back among those.
So arithmetic is exact in any order, and the compilers must agree to the last digit.
"""

import random

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fracjax.compilers.lanes import in_any_lane

TYPES = [np.dtype(each) for each in ("f8", "f8", "f8", "f4", "i8", "i4", "u4", "i1", "?", "?")]
LENGTHS = (1, 2, 3, 3, 5, 5, 24)  # the last is too long to be held in registers
LANES = 11


def numbers(rng, shape, dtype, special=0.0):
    generator = np.random.default_rng(rng.getrandbits(32))
    values = generator.integers(-12, 13, shape) / (4 if dtype.kind == "f" else 2)
    if dtype.kind == "f":
        odd = generator.choice([np.nan, np.inf, -np.inf, -0.0], shape)
        return np.where(generator.random(shape) < special, odd, values).astype(dtype)
    return np.asarray(values > 0 if dtype.kind == "b" else values.astype(int)).astype(dtype)


def tame(x):
    if x.dtype.kind != "f":
        return x
    return jnp.where(jnp.isfinite(x), jnp.clip(jnp.floor(4 * x) / 4, -8, 8), x)


class Writer:
    """Adds random operations to a pool of one lane's arrays. Each method whose name starts with `op_` is one."""

    def __init__(self, seed, pool, depth=0):
        self.rng, self.pool, self.depth = random.Random(seed), list(pool), depth

    def write(self, count):
        operations = [getattr(self, name) for name in dir(self) if name.startswith("op_")]
        for _ in range(count):
            self.pool.append(self.rng.choice(operations)())
        return self.pool[-count:]

    def shape(self, least=0):
        return tuple(self.rng.choice(LENGTHS) for _ in range(self.rng.choice([least, 1, 1, 2, 2])))

    def some(self, shape=None, dtype=None, kinds="fiub", least=0):
        """A constant, or an array of the pool as it is or made to fit."""
        rng = self.rng
        x = rng.choice(self.pool[-4:] if rng.random() < 0.6 else self.pool)
        if shape is None:
            shape = x.shape if x.ndim >= least else self.shape(least)
        if dtype is None:
            keeps = x.dtype.kind in kinds and rng.random() < 0.7
            dtype = x.dtype if keeps else rng.choice([each for each in TYPES if each.kind in kinds])
        if rng.random() < 0.2:
            return jnp.asarray(numbers(rng, shape, np.dtype(dtype), 0.02))
        if x.dtype.kind != "f" and np.dtype(dtype).kind == "f":
            x = x.astype(int) % 9 - 4 if x.dtype.kind != "b" else x
        x = x.astype(dtype)
        return tame(x if x.shape == shape else jnp.resize(x, shape))

    def like(self, x):
        return self.some(self.rng.choice([x.shape, x.shape, x.shape[1:], ()]), x.dtype)

    def axis(self, x):
        return self.rng.randrange(x.ndim)

    def index(self, shape, length):
        """Some are out of range."""
        return (self.some(shape, int) % (length + 3) - 2).astype(self.rng.choice(["i8", "i4", "i4", "i1", "u4"]))

    def inner(self, count=2):
        """A function whose result is like its first argument."""
        seed, outer = self.rng.getrandbits(32), self.pool

        def function(x, *others):
            writer = Writer(seed, [*outer, *others, x], self.depth + 1)
            writer.write(count if self.depth < 2 else 0)
            return writer.some(x.shape, x.dtype)

        return function

    def op_unary(self):
        real = [jnp.floor, jnp.ceil, jnp.round, lax.round, jnp.trunc, jnp.isnan, jnp.isfinite, jnp.nan_to_num]
        signed = [jnp.negative, jnp.abs, jnp.sign, jnp.square, lambda x: x**3, lambda x: x / 4, jax.nn.relu]
        kinds, functions = self.rng.choice([("f", real), ("fiu", signed), ("iub", [jnp.invert, jnp.logical_not])])
        x = self.some(kinds=kinds)
        result = self.rng.choice(functions)(x)
        return result if result.dtype.kind != "f" or x.dtype.kind == "f" else result < 1

    def op_binary(self):
        always = [jnp.add, jnp.multiply, jnp.maximum, jnp.minimum, jnp.less, jnp.greater_equal, jnp.not_equal]
        whole = [lax.div, lax.rem, jnp.floor_divide, jnp.mod, jnp.left_shift, jnp.right_shift, jnp.subtract]
        bits, real = [jnp.bitwise_and, jnp.bitwise_or, jnp.bitwise_xor], [jnp.subtract, jnp.fmax, jnp.heaviside]
        kinds, functions = self.rng.choice([("fiub", always), ("iu", whole), ("iub", bits), ("f", real)])
        x = self.some(kinds=kinds)
        return self.rng.choice(functions)(*self.rng.sample(jnp.broadcast_arrays(x, self.like(x)), 2))

    def op_choose(self):
        x = self.some()
        if self.rng.random() < 0.3:
            return jnp.clip(x, self.like(x), self.like(x))
        return jnp.where(self.some(x.shape, bool), x, self.like(x))

    def op_rearrange(self):
        rng, x = self.rng, self.some(least=1)
        axis, (before, after, gap) = self.axis(x), (rng.randrange(3) for _ in range(3))
        start = rng.randrange(len(x))
        return rng.choice(
            [
                lambda: x.T,
                lambda: jnp.flip(x, axis),
                lambda: jnp.roll(x, before + 1, axis),
                lambda: jnp.roll(x, self.index((), 5).astype(int), axis),
                lambda: x.reshape(x.shape[::-1]),
                lambda: x[start :: gap + 1],
                lambda: jnp.concatenate([x, x[:0], self.some(x.shape, x.dtype)[:2]]),
                lambda: jnp.stack([x[0], self.some(x.shape[1:], x.dtype)], -1),
                lambda: lax.pad(x[:5], self.some((), x.dtype), [(before, after, gap)] + [(0, 0, 0)] * (x.ndim - 1)),
                lambda: jnp.tril(jnp.atleast_2d(x)),
                lambda: jnp.diag(x if len(x) < 30 else x[:5]),
                lambda: jnp.repeat(x[:3], 2, 0),
            ]
        )()

    def op_reduce(self):
        x = self.some(least=1)
        function = self.rng.choice([jnp.sum, jnp.max, jnp.min, jnp.any, jnp.all, jnp.argmax, jnp.argmin, jnp.prod])
        if function in (jnp.sum, jnp.prod) and x.dtype.kind == "u":  # JAX would widen it
            return function(x, self.axis(x), x.dtype)
        x = jnp.clip(jnp.round(x), -2, 2) if function is jnp.prod and x.dtype.kind == "f" else x
        return function(x, self.axis(x) if function is jnp.prod else self.rng.choice([None, self.axis(x)]))

    def op_run_along(self):
        x = self.some(least=1, kinds="fiu")
        function = self.rng.choice([lax.cumsum, lax.cumsum, lax.cummax, lax.cummin, lax.cumprod])
        x = jnp.clip(jnp.round(x), -2, 2) if function is lax.cumprod and x.dtype.kind == "f" else x
        return function(x, self.axis(x), self.rng.random() < 0.3)

    def op_multiply(self):
        x = self.some(least=1)
        if x.ndim == 2 and self.rng.random() < 0.3:
            return jnp.einsum(self.rng.choice(["ij,ij->i", "ij,ij", "ij,ik->jk"]), x, self.some(x.shape, x.dtype))
        return x @ self.some((x.shape[-1], *self.shape()[:1]), x.dtype)

    def op_read(self):
        x = self.some(least=1)
        if self.rng.random() < 0.3:
            return lax.dynamic_slice_in_dim(x, self.index((), len(x)), self.rng.randint(1, len(x)))
        places = tuple(self.index((3,) if x.ndim == 2 else self.shape()[:1], each) for each in x.shape)
        return x.at[places[: self.rng.randint(1, 2)]].get(mode=self.rng.choice([None, "clip", "fill"]))

    def op_write(self):
        x = self.some(least=1)
        how = self.rng.choice(["window", "set", "add", "add", "multiply"][: 2 if x.dtype == bool else None])
        if how == "window":
            part = self.some((self.rng.randint(1, len(x)), *x.shape[1:]), x.dtype)
            return lax.dynamic_update_slice_in_dim(x, part, self.index((), len(x)), 0)
        count = () if how == "set" else self.rng.choice([(), (2,)])  # which of two writes to a place wins is open
        update = getattr(x.at[self.index(count, len(x))], how)
        return update(self.some((*count, *x.shape[1:]), x.dtype), mode=self.rng.choice([None, "clip", "drop"]))

    def op_search(self):
        x = self.some(kinds="fiu")
        table = np.sort(numbers(self.rng, self.shape(1)[:1], x.dtype))
        table = table if self.rng.random() < 0.6 else lax.cummax(jnp.nan_to_num(self.some(table.shape, x.dtype)))
        method = self.rng.choice(["scan", "scan", "scan_unrolled", "compare_all"])
        return jnp.searchsorted(table, x, self.rng.choice(["left", "right"]), method=method)

    def op_interpolate(self):
        knots = np.cumsum([2.0 ** self.rng.randint(-2, 1) for _ in range(self.rng.choice(LENGTHS[1:]))]) - 2
        return jnp.interp(self.some(dtype=float), knots, self.some(knots.shape, float), self.rng.choice([None, 1.0]))

    def op_loop(self):
        one, other, x, y = self.inner(), self.inner(1), self.some(), self.some()
        if self.rng.random() < 0.5:
            last = lax.fori_loop(0, self.rng.randrange(4), lambda k, ab: (one(*ab, k), other(*ab[::-1])), (x, y))
            return self.rng.choice(last)
        rows = self.some(self.shape(1)[:1])
        both = lax.scan(lambda a, row: (one(a, row), other(row, a)), x, rows, reverse=self.rng.random() < 0.5)
        return self.rng.choice(both)

    def op_branch(self):
        one, other, x = self.inner(), self.inner(1), self.some()
        return lax.switch(self.some((), np.int32), [one, lambda same: same, other], x)

    def op_slope(self):
        x, y = self.some(dtype=float), self.some((), float)
        cubic = lambda a: jnp.where(a > y, a * a * y, jnp.cumsum(a.ravel())[-1])  # noqa: E731
        return jax.jvp(cubic, (x,), (self.some(x.shape, float),))[1]


def generated(seed, count=12):
    """A function of arrays with the lanes on their last axis, and an argument for it."""
    rng = random.Random(seed)
    special, shapes = rng.choice([0, 0, 0.05]), Writer(seed, [])
    argument = [numbers(rng, (*shapes.shape(), LANES), rng.choice(TYPES), special) for _ in range(3)]

    def function(arrays):
        results = jax.vmap(lambda *lane: Writer(seed, lane).write(count), -1, -1)(*arrays)
        # The solver's own kind of loop, whose length the slowest lane sets.
        turns = jnp.abs(jnp.nan_to_num(arrays[0].astype(float)).reshape(-1, arrays[0].shape[-1])[0]) % 3

        def turn(carry):
            k, x = carry
            moved = jax.vmap(lambda lane: Writer(seed, [lane]).inner()(lane), -1, -1)(x)
            return k + 1, jnp.where(k < turns, moved, x)

        return [*results, lax.while_loop(lambda carry: in_any_lane(carry[0] < turns), turn, (0, results[-1]))[1]]

    return function, argument
