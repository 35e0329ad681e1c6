"""Seeded random step programs, and a loop in NumPy that says what each must give.

A program is Python source, so that a failure can show it. The same source runs on JAX's operations
and on NumPy's. Every float in it is a whole number below 2**24, so the two must agree exactly.

`python -m tests.programs.random_steps FIRST LAST` tries the cases with those numbers. Add `alone`
for those of that mapper.
"""

import contextlib
import functools
import itertools
import operator
import sys
import traceback
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxsim as js
from jaxsim._execution import plan
from tests.compiler import running_alone

STATE, STEPS, NAMES = js.seed(39), 4, "v, w, m, a, k"
REPLICAS = 1, 2, 3, 8, 130
MAPPERS = "kernel", "vmap", "pallas"
WAYS = "fixed", "until", "snapshots", "replicate"

SMALL = (2, 2), (3, 4), (3, 4), (4, 3), (1, 6), (5, 1), (4, 9)
LARGE = (4, 9), (6, 7), (9, 8), (1, 40), (20, 1), (3, 18)


class Writer:
    """Writes a step on two vectors v and w, a matrix m, a float a and an integer k.

    The draws i, j and u differ between replicas. The step's number t and the params p and q do not,
    and nor does any variable that is computed from those alone.
    """

    def __init__(self, rng, is_large=False):
        self.rng, self.names, self.is_large = rng, itertools.count(), is_large
        self.rows, self.columns = self.pick(*LARGE if is_large else SMALL)
        self.size = self.rows * self.columns
        self.vectors, self.integers = ["v", "w", "p"], ["i", "j", "t", "t", "k"]

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def one_of(self, *makers):
        return self.pick(*makers)()

    def number(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def index(self, length):
        """A place below `length`, which is constant, shared, or the replica's own."""
        return self.pick(
            f"{self.number(0, length - 1)}", *(f"{x} % {length}" for x in self.integers)
        )

    def span(self, length, total):
        first = self.number(0, total - length)
        return f"{first}:{first + length}"

    def start(self, length, total):
        """Where a window begins. A replica's own place needs vmap or one lane, so it is rare."""
        room = total - length + 1
        return self.pick(self.index(room), *[f"t % {room}"] * 4)

    def scalar(self, depth=1):
        element = lambda: f"{self.pick(*self.vectors)}[{self.index(self.size)}]"  # noqa: E731
        simple = [
            lambda: self.pick("u", "u", "a", "real(t)", "real(2)"),
            element,
            lambda: f"{self.pick('m', 'q')}[{self.index(self.rows)}, {self.index(self.columns)}]",
        ]
        compound = [
            lambda: f"({self.scalar(depth - 1)} {self.pick('+', '-')} {self.scalar(depth - 1)})",
            lambda: f"({self.vector(3, 0)}.{self.pick('sum', 'max', 'min')}() % 17)",
            lambda: f"(small({self.vector(3, 0)}) @ small({self.vector(3, 0)}))",
            lambda: f"grad(lambda y: y * y / 2 - 3 * y + small(a) * y)({self.scalar(0)})",
            lambda: f"xp.where({self.condition()}, {self.scalar(0)}, {self.scalar(0)})",
        ]
        return self.one_of(*simple, *compound * (depth > 0))

    def read(self, length, target):
        """So many elements of one array, which is most often the `target` of the statement."""
        whole = self.pick(*self.vectors, "m.ravel()", *[target] * 6 * bool(target))
        shifted = lambda: f"{whole}[{self.span(length, self.size)}]"  # noqa: E731
        return self.one_of(
            shifted,
            shifted,
            shifted,
            lambda: f"{whole}[::-1][{self.span(length, self.size)}]",
            lambda: f"window({whole}, {self.start(length, self.size)}, {length})",
            lambda: f"xp.roll({whole}, {self.number(1, 3)})[:{length}]",
            lambda: f"{whole}.reshape(m.shape).T.ravel()[:{length}]",
            lambda: f"{whole}[(places({length}) * 5 + {self.index(self.size)}) % {self.size}]",
        )

    def vector(self, length, depth=1, target=None):
        inner = functools.partial(self.vector, length, depth - 1, target)
        if depth <= 0:
            return self.read(length, target)
        return self.one_of(
            inner,
            lambda: f"({inner()} * {self.pick(2, -1)})",
            lambda: f"({inner()} + {self.scalar(0)})",
            lambda: f"({inner()} {self.pick('+', '-')} {inner()})",
            lambda: f"xp.maximum({inner()}, {inner()})",
            lambda: f"xp.where({inner()} > {self.scalar(0)}, {inner()}, {self.scalar(0)})",
            lambda: self.pick(f"xp.cumsum(small({inner()}))", f"({inner()} * 2)"),
        )

    def condition(self):
        return self.pick(
            f"{self.pick(*self.integers)} % {self.number(2, 3)} == 0",
            f"{self.pick(*self.vectors)}[{self.number(0, self.size - 1)}] % 2 == 0",
        )

    def gradient(self, name):
        length = self.number(1, self.size)
        a, b = (self.span(length, self.size) for _ in range(2))
        energy = self.pick(
            f"(y[{a}] * y[{b}]).sum() - 3 * y.sum()",
            f"y[{self.index(self.size)}] * y[{self.index(self.size)}] + (y * small(p)).sum()",
            f"(y * y).sum() / 2 + small({self.scalar(0)}) * y[{a}].sum() + y[0]",
        )
        return f"{name} = {name} - grad(lambda y: {energy})({name})"

    def write_vector(self):
        name, how = self.pick("v", "v", "w"), self.pick("set", "set", "set", "add", "max")
        length = self.pick(self.size - 1, self.size - 1, self.number(1, self.size))
        new = self.vector(length, self.number(0, 2), name)
        sliced = lambda: f"{name} = put({name}, s_[{self.span(length, self.size)}], '{how}', {new})"  # noqa: E731
        single = lambda: f"{name} = put({name}, {self.index(self.size)}, '{how}', {self.scalar()})"  # noqa: E731
        return self.one_of(
            sliced,
            sliced,
            sliced,
            single,
            single,
            lambda: f"{name} = update({name}, {new}, {self.start(length, self.size)})",
            lambda: f"{name} = {self.vector(self.size, 1, name)}",
            lambda: f"{name} = put({name}, xp.stack([i, j, t]) % {self.size}, 'add', {name}[:3])",
            lambda: self.gradient(name),
        )

    def write_matrix(self):
        rows, columns = self.number(1, self.rows), self.number(1, self.columns)
        block = lambda: f"{self.span(rows, self.rows)}, {self.span(columns, self.columns)}"  # noqa: E731
        row, column = self.index(self.rows), self.index(self.columns)
        name, how = self.pick("v", "w"), self.pick("set", "set", "add")
        shaped = f"{name}.reshape(m.shape)"
        place, new = self.pick(
            (block(), f"m[{block()}] * 2"),
            (block(), f"{shaped}[{block()}] + {self.scalar(0)}"),
            (row, self.vector(self.columns, 1, "m.ravel()")),
            (f":, {column}", self.vector(self.rows, 1, "m.ravel()")),
            (f"{row}, {column}", self.scalar()),
        )
        if self.number(0, 3):
            return f"m = put(m, s_[{place}], '{how}', {new})"
        return f"{name} = put({shaped}, s_[{place}], '{how}', {new}).ravel()"

    def shift(self):
        """Move whole rows within one array, which is written and read in different shapes."""
        name, rows = self.pick("v", "w", "m"), self.number(1, max(self.rows - 1, 1))
        shapes = [f"{name}.ravel()", f"{name}.reshape(q.shape)", f"{name}.reshape(-1, 1)"]
        units = [self.columns, 1, self.columns]
        target, source, touched = (int(x) for x in self.rng.integers(0, 3, 3))
        written, read = (self.span(rows * units[i], self.rows * units[i]) for i in (target, source))
        new = f"({shapes[source]}[{read}] * 2).reshape({shapes[target]}[{written}].shape)"
        return [
            f"{name} = put({shapes[touched]}, 0, 'add', u).reshape({name}.shape)",
            f"{name} = put({shapes[target]}, s_[{written}], 'set', {new}).reshape({name}.shape)",
        ][self.number(0, 3) == 0 :]

    def keep_old(self):
        """Later statements may read the array as it was before they wrote to it."""
        name, source = f"old{next(self.names)}", self.pick("v", "w", "m.ravel()")
        self.vectors = [*self.vectors, name, name]
        return f"{name} = {source}"

    def write_few(self):
        """One or two elements change, perhaps only if a condition holds."""
        name = self.pick("v", "w", "m")

        def written(old):
            place = self.index(self.size)
            place = (
                f"({self.index(self.rows)}, {self.index(self.columns)})" if name == "m" else place
            )
            return f"put({old}, {place}, '{self.pick('set', 'add', 'max')}', {self.scalar(0)})"

        one, other = written(self.pick(name, written(name))), self.pick(name, written(name))
        return f"{name} = {self.pick(one, f'xp.where({self.condition()}, {one}, {other})')}"

    def function(self, depth, counter=False):
        """A name, and the lines that define it as a function of the variables."""
        name, scope = f"f{next(self.names)}", (self.vectors, self.integers)
        self.integers = self.integers + [f"{name}_n"] * 3 * counter
        body = [f"{NAMES} = x", *self.block(self.number(1, 3), depth - 1), f"return {NAMES}"]
        self.vectors, self.integers = scope
        return name, [f"def {name}({f'{name}_n, ' * counter}x):", *(f"    {x}" for x in body)]

    def branch(self, depth):
        names, lines = zip(*(self.function(depth) for _ in range(self.number(1, 2))), strict=True)
        branches = f"[{', '.join(names)}, lambda x: x]"
        which = self.pick(self.condition(), f"{self.pick(*self.integers)} % {len(names) + 1}")
        return [*itertools.chain(*lines), f"{NAMES} = switch({which}, {branches}, ({NAMES}))"]

    def loop(self, depth):
        name, lines = self.function(depth, counter=True)
        return [
            *lines,
            f"{NAMES} = repeat({self.pick('2', '3', self.index(3))}, {name}, ({NAMES}))",
        ]

    def block(self, count, depth):
        simple = [self.write_vector] * 6 + [self.write_matrix] * 3 + [self.keep_old]
        simple += [self.write_few, self.write_few, self.keep_old] * 7 * self.is_large
        simple += [lambda: f"a = {self.scalar()}", lambda: f"k = (3 * k + {self.index(7)}) % 101"]
        makers = [lambda make=make: [make()] for make in simple] + [self.shift] * 5
        makers += [lambda: self.branch(depth), lambda: self.loop(depth)] * (depth > 0)
        makers += makers[-2:] * 4 * (self.is_large and depth > 0)
        return [line for _ in range(count) for line in self.one_of(*makers)]

    def source(self):
        body = [f"{NAMES} = x", "u = real(i % 10)", *self.block(self.number(2, 7), 2)]
        lines = ["def step(x, i, j, t, p, q):", *(f"    {x}" for x in [*body, f"return {NAMES}"])]
        return "\n".join(lines)


def _switch(which, branches, x):
    return lax.switch(jnp.asarray(which, np.int32), branches, x)


IN_JAX = {
    "xp": jnp,
    "real": lambda x: jnp.asarray(x, float),
    "small": lambda x: jnp.clip(x, -3, 3),
    "places": jnp.arange,
    "window": lax.dynamic_slice_in_dim,
    "update": functools.partial(lax.dynamic_update_slice_in_dim, axis=0),
    "put": lambda x, index, how, new: getattr(x.at[index], how)(new),
    "switch": _switch,
    "repeat": functools.partial(lax.fori_loop, 0),
    "grad": jax.grad,
}


class TooLarge(Exception):
    """float32 might round a value of this program."""


def _exact(x):
    if np.abs(x).max() >= 2**17:  # which leaves room for the few sums within one statement
        raise TooLarge
    return x


def _put(x, index, how, new):
    x = _exact(x).copy()
    if how == "set":
        x[index] = new
    else:
        {"add": np.add, "max": np.maximum}[how].at(x, index, new)
    return _exact(x)


def _slopes(function, y):
    """Central differences, which are exact for a quadratic."""
    units = np.eye(np.size(_exact(y))).reshape(-1, *np.shape(y))
    return np.reshape([(function(y + x) - function(y - x)) / 2 for x in units], np.shape(y))


def _bounded(x):
    return tuple(map(_exact, x))


IN_NUMPY = {
    "xp": np,
    "real": np.float64,
    "small": lambda x: np.clip(x, -3, 3),
    "places": np.arange,
    "window": lambda x, start, length: x[start : start + length],
    "update": lambda x, new, start: _put(x, slice(start, start + len(new)), "set", new),
    "put": _put,
    "switch": lambda which, branches, x: branches[int(which)](x),
    "repeat": lambda count, f, x: functools.reduce(lambda x, n: _bounded(f(n, x)), range(count), x),
    "grad": lambda function: functools.partial(_slopes, function),
}


@functools.cache
def _dice():
    """What the replicas draw, from one call that knows nothing of the engine."""
    roll = jax.vmap(lambda state: js.integers(state, 0, 1000, shape=(1 + STEPS, 2))[1])
    return np.asarray(roll(js.split(STATE, max(REPLICAS)))).tolist()


class Program(NamedTuple):
    source: str
    shape: tuple[int, int]
    # Whether the replicas differ from the start.
    starts_apart: bool

    def _step(self, operations):
        exec(self.source, names := operations | {"s_": np.s_})
        return names["step"]

    def _params(self):
        numbers = np.arange(operator.mul(*self.shape), dtype=float)
        return numbers * 7 % 11 - 4, (numbers * 5 % 13 - 6).reshape(self.shape)

    def _first(self, xp, i):
        numbers = xp.arange(operator.mul(*self.shape), dtype=float)
        v = numbers * 10 + (xp.asarray(i % 5, float) if self.starts_apart else 0)
        return v, 3 - numbers, (numbers**2).reshape(self.shape), xp.ones(()), xp.ones((), int)

    def expected(self, replicas, stops):
        """Each leaf of x, with the axes [replicas, steps]. See `run` for one that `stops`."""
        step, paths = self._step(IN_NUMPY), []
        for (i, j), *rolls in _dice()[:replicas]:
            path = [self._first(np, i)]
            for t, pair in enumerate(rolls):
                goes_on = not stops or t <= j % STEPS
                path += [
                    _bounded(step(path[-1], *pair, t, *self._params())) if goes_on else path[-1]
                ]
            if stops:
                k = path[-1][4]
                path += [_bounded(step(path[-1], k, k, 1, *self._params()))]
            paths.append(path)
        return [np.array([[x[leaf] for x in path] for path in paths]) for leaf in range(5)]

    def run(self, replicas, way, backend):
        one_step = self._step(IN_JAX)

        def roll(state):
            state, i = js.integers(state, 0, 1000)
            state, j = js.integers(state, 0, 1000)
            return state, i, j

        def start(state, params):
            state, i, j = roll(state)
            return state, (self._first(jnp, i), j % STEPS, 0)

        def step(state, x, t, params):
            state, i, j = roll(state)
            return state, (one_step(x[0], i, j, t, *params), x[1] - 1, x[2] + 1)

        def whole(state, params):
            body = lambda at, t: (step(*at, t, params), None)  # noqa: E731
            return lax.scan(body, start(state, params), jnp.arange(STEPS))[0][1][0]

        options = {"params": self._params(), "keep": True, "backend": backend}
        if way == "replicate":
            return js.replicate(STATE, whole, replicas, **options)[1].values
        options |= {"inputs": np.arange(STEPS), "observe": lambda x, params: x[0]}
        if way == "until":  # observe then runs outside the loop, so it takes one more step
            options["until"] = lambda x, params: x[1] < 0
            options["observe"] = lambda x, params: one_step(x[0], x[0][4], x[0][4], 1, *params)
        if way == "clock":
            options |= {"clock": lambda x: x[2], "snapshots": range(STEPS)}
        options |= {"snapshots": range(STEPS + 1)} if way == "snapshots" else {}
        return js.simulate(STATE, start, step, replicas, **options)[1].values


def check(number, alone=False):
    """Run the case of this number. Any 60 in a row have each count, mapper and way together.

    Replicas that run `alone` have cases of their own, with larger arrays and with clocks.
    """
    rng = np.random.default_rng(number)
    replicas, mapper, way = (x[number % len(x)] for x in (REPLICAS, MAPPERS, WAYS))
    if alone:
        replicas, mapper, way = REPLICAS[number % 4], "alone", (*WAYS, "clock")[number % 5]
    while True:
        writer = Writer(rng, alone)
        program = Program(writer.source(), (writer.rows, writer.columns), rng.random() < 0.5)
        with contextlib.suppress(TooLarge):
            expected = program.expected(replicas, way == "until")
            break
    sizes = plan.CPU._replace(lanes=0) if mapper == "vmap" else plan.CPU
    run = functools.partial(program.run, replicas, way, "pallas" if mapper == "pallas" else "xla")
    note = f"case {number}: {replicas} replicas, {mapper}, {way}, {program.shape}\n{program.source}"
    try:
        # Under jit the statistics are dead code, which halves the time to compile.
        with plan.using(sizes), jax.enable_x64(number % 7 == 6), running_alone(alone):
            found = jax.jit(run)()
        for own, paths in zip(found, expected, strict=True):
            seen = {"snapshots": slice(None), "clock": slice(STEPS)}.get(way, -1)
            np.testing.assert_array_equal(own, paths[:, seen])
    except Exception as error:
        error.add_note(note)
        raise


if __name__ == "__main__":
    failed = []
    for number in range(*map(int, sys.argv[1:3])):
        try:
            check(number, "alone" in sys.argv)
        except Exception:
            failed.append(number)
            traceback.print_exc(limit=-3, chain=False)
        if number % 50 == 0:  # thousands of live programs would pass the limit on memory maps
            jax.clear_caches()
    sys.exit(f"These cases failed: {failed}" if failed else 0)
