import jax
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim.experiments import _walk_legs, walk
from tests.laws.cases import GENERATORS, kinds
from tests.oracles import LEVEL, fit, frequencies_fit, host_calls


def path_of(choices, dim):
    moves = np.zeros((len(choices) + 1, dim), int)
    for step, choice in enumerate(choices, 1):
        moves[step, choice // 2] = -1 if choice % 2 else 1
    return moves.cumsum(0)


def assert_follows(result, paths):
    np.testing.assert_array_equal(result.final, paths[:, -1])
    np.testing.assert_array_equal(result.maximum, paths.max(1))


@pytest.mark.parametrize(("dim", "p"), [(1, 0.5), (1, 0.3), (3, 0.5)])
def test_a_classical_generator_walks_as_the_textbook_loop_does(dim, p):
    m, x, paths = 2**31 - 1, 12345, []
    for _ in range(5):
        outputs = [x := 16807 * x % m for _ in range(300)]
        paths.append(
            path_of([int(y >= p * m) if dim == 1 else 2 * dim * y // m for y in outputs], dim)
        )
    state, result = walk(js.generators.minstd(12345), walkers=5, steps=300, dim=dim, p=p, chunk=2)
    assert_follows(result, np.array(paths))
    assert repr(state) == repr(js.generators.minstd(x))


@pytest.mark.parametrize(
    ("steps", "dim", "p"),
    [
        (0, 1, 0.5),
        (1, 1, 0.5),
        (33, 1, 0.5),
        (40_001, 1, 0.5),
        (700, 1, 0.9),
        (77, 2, 0.5),
        (50, 7, 0.5),
    ],
)
def test_paths_change_nothing(steps, dim, p):
    model = {"walkers": 37, "steps": steps, "dim": dim, "p": p}
    (state, plain), (same_state, full) = (walk(js.seed(3), **model, paths=x) for x in (False, True))
    paths = np.asarray(full.paths)
    assert plain.paths is None and paths.shape == (37, steps + 1, dim) and not paths[:, 0].any()
    assert (abs(np.diff(paths, axis=1)).sum(2) == 1).all()
    assert_follows(plain, paths)
    assert_follows(full, paths)
    assert repr(state) == repr(same_state)


@pytest.mark.parametrize("word", [0, 2**64 - 1, 0x00FF00FF0F0F3333, 0xFFFF00000000FFFF])
def test_extreme_words_give_the_right_peak(word):
    for half in divmod(word, 2**32):
        sums = np.cumsum([0] + [2 * int(bit) - 1 for bit in f"{half:032b}"])
        move, peak = _walk_legs.unpack(
            _walk_legs.of_word(jax.numpy.uint32(half), jax.numpy.arange(33))
        )
        np.testing.assert_array_equal([move, peak], [sums, np.maximum.accumulate(sums)])


@pytest.mark.parametrize("p", [0.5, 0.53])
def test_end_points_are_binomial(p):
    ups = (np.asarray(walk(js.seed(0), walkers=100_000, steps=1001, p=p)[1].final) + 1001) / 2
    assert fit(ups, stats.binom(1001, p)) > LEVEL
    assert fit(ups, stats.binom(1001, p + 0.001)) < LEVEL


def test_the_maximum_follows_the_reflection_principle():
    maximum = np.asarray(walk(js.seed(1), walkers=100_000, steps=1001)[1].maximum)
    level = np.arange(90)
    chances = stats.binom(1001, 0.5).pmf((1001 + level + 1) // 2)
    assert frequencies_fit(maximum.clip(max=90), [*chances, 1 - chances.sum()]) > LEVEL


@pytest.mark.parametrize("dim", [2, 3])
def test_neighbouring_steps_are_independent_and_even(dim):
    moves = np.diff(walk(js.seed(2), walkers=2000, steps=64, dim=dim, paths=True)[1].paths, axis=1)
    choice = 2 * abs(moves).argmax(2) + (moves.sum(2) < 0)
    pairs = choice[:, ::2] * 2 * dim + choice[:, 1::2]
    assert frequencies_fit(pairs, np.ones(4 * dim**2)) > LEVEL


@pytest.mark.parametrize("kind", kinds())
def test_walkers_do_not_depend_on_their_number(kind):
    start = GENERATORS[kind]()
    state, first = walk(start, walkers=3, steps=70)
    second = walk(state, walkers=3, steps=70)[1]
    whole = walk(start, walkers=6, steps=70, chunk=3)[1]
    np.testing.assert_array_equal(np.vstack([first.maximum, second.maximum]), whole.maximum)
    assert not walk(start, walkers=2, steps=0, chunk=1)[1].final.any()
    assert not host_calls(lambda: walk(start, walkers=9, steps=70, chunk=2))


def test_jit_vmap_devices_and_x64_change_nothing(mesh):
    def run(p, **options):
        return walk(js.seed(0), walkers=101, steps=130, p=p, **options)[1].maximum

    chances = np.array([0.5, 0.7, 2.0])
    mapped = jax.jit(jax.vmap(lambda p: run(p, chunk=16)))(chances)
    np.testing.assert_array_equal(mapped[:2], [run(0.5), run(0.7, mesh=mesh(4))])
    assert (mapped[2] == np.iinfo(np.int32).min).all()
    with jax.enable_x64():
        np.testing.assert_array_equal(
            jax.jit(lambda: run(0.5, mesh=mesh(2)))(), np.asarray(mapped)[0]
        )


def test_memory_does_not_grow_with_steps():
    def memory(steps):
        run = jax.jit(lambda state: walk(state, walkers=64, steps=steps)[1].final)
        return run.lower(js.seed(0)).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**9) <= 2 * memory(10**5) < 2**22


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"walkers": 0}, "walkers"),
        ({"steps": -1}, "steps"),
        ({"steps": 2**31}, "steps"),
        ({"dim": 0}, "dim"),
        ({"p": 1.1}, "p must"),
        ({"p": 0.6, "dim": 2}, "dim is 1"),
        ({"walkers": 10**9, "steps": 10**6, "paths": True}, "memory"),
    ],
)
def test_bad_input(options, text):
    with pytest.raises(ValueError, match=text):
        walk(js.seed(0), **{"walkers": 2, "steps": 2} | options)


@pytest.mark.parametrize(
    "make", [lambda: js.generators.lcg(1203, 0, 2048, 1), lambda: js.generators.middle_square(2014)]
)
def test_a_generator_that_would_repeat_says_so(make):
    with pytest.raises(ValueError, match="repeats after"):
        walk(make(), walkers=10, steps=100)
