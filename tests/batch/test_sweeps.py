"""`params` and `sweep`: what they compile, how they stop and resume, and what they refuse."""

import functools
import gc
import shutil
import tracemalloc
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsim as js
from jaxsim._execution import executables
from tests.batch.calls import STUDIES, assert_alike, ctrl_c_after, header, short_slices, watching
from tests.marks import thorough
from tests.oracles import compilations

pytestmark = pytest.mark.usefixtures("quick_compiler")
S = js.seed(0)
same = np.testing.assert_array_equal


def scaled(state, params):
    return js.uniform(state, 0, params["a"])[1]


def summary(replicas=100, fn=scaled, state=S, **options):
    return js.replicate(state, fn, replicas, **options)[1]


@pytest.mark.parametrize("generator", ["threefry", thorough("splitmix")])
def test_a_row_is_the_run_with_its_params_from_the_state_or_from_its_stream(generator):
    state, rows = getattr(js.generators, generator)(1), [1.0, 2.0, 4.0]
    after, common = js.replicate(state, scaled, 100, sweep={"a": rows}, keep=True)
    apart_after, apart = js.replicate(
        state, scaled, 100, sweep={"a": rows}, keep=True, common=False
    )
    for k, a in enumerate(rows):
        same(common.values[k], summary(state=state, params={"a": a}, keep=True).values)
        same(apart.values[k], summary(state=js.stream(state, k), params={"a": a}, keep=True).values)
    for later, result in ((after, common), (apart_after, apart)):
        again = summary(state=later, sweep={"a": rows}, keep=True, common=result is common)
        assert not np.isin(again.values, result.values).any()
    assert {len(x) for x in jax.tree.leaves(common)} == {3}
    same(common.sweep["a"], rows)


def test_new_params_lambdas_and_closures_over_arrays_compile_nothing():
    def run(a, table, **options):
        step = lambda s, x, p: js.normal(s, x + table[1], p["a"])  # noqa: E731
        options |= {"steps": 3, "params": {"a": a}}
        return js.simulate(S, lambda s, p: (s, 0.0), step, 50, **options)[1].mean

    first = run(1.0, jnp.zeros(2))
    table = jnp.arange(2.0)
    with compilations() as compiled:
        assert run(np.float64(2), table) == pytest.approx(2 * first + 3)
        assert run(3.0, table) == pytest.approx(3 * first + 3)
    assert not compiled


def test_a_changing_python_number_brings_one_warning():
    def run(a):
        return summary(4, lambda s: js.raw(s)[1] % a)

    for a in (2, 3, 2, 3, 4):
        run(a)
    with pytest.warns(RuntimeWarning, match="Python number.*params") as caught:
        run(5), run(6)
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize(
    "run",
    [
        lambda size: summary(2, lambda s: jnp.arange(size)),
        lambda size: summary(1 + size, lambda s, p: p["a"], sweep={"a": [1, 2]}),
        lambda size: summary(2, lambda s, p: p["a"], sweep={"a": range(1 + size)}, chunk=99),
    ],
    ids=["programs", "replicas", "rows"],
)
@pytest.mark.usually("replicas")
def test_only_the_latest_programs_are_kept(run, monkeypatch, tailored):
    usual = executables._executable
    assert usual.cache_info().maxsize == executables.KEPT_PROGRAMS
    monkeypatch.setattr(executables, "_executable", functools.lru_cache(2)(usual.__wrapped__))
    run(6)
    gc.collect()
    live = jax.devices()[0].client.live_executables
    before = len(live())
    for size in range(1, 6):
        run(size)
    gc.collect()
    assert len(live()) <= before + 1


def test_params_may_be_any_pytree():
    params = (jnp.sin, "low", {"low": np.float32(2), "list": [1, True]}, None, jax.random.key(1))

    def fn(state, params):
        function, name, numbers, _, key = params
        return function(numbers[name]), numbers["list"], jax.random.uniform(key)

    mean = summary(2, fn, params=params).mean
    np.testing.assert_allclose(
        jax.tree.leaves(mean), [np.sin(2), 1, 1, jax.random.uniform(params[4])], 1e-6
    )


def test_a_data_frame_is_a_sweep_and_a_series_is_an_input():
    frame = pd.DataFrame({"gain": [1, 2, 3], "start": [0.1, 0.2, 0.3]}, index=[7, 8, 9])
    frame = frame.astype({"gain": "Int64"})
    series = pd.Series([1.0, 10.0, 100.0], index=pd.date_range("2020", periods=3))
    step = lambda s, x, u, p: (s, x + u * p["gain"])  # noqa: E731
    result = js.simulate(S, lambda s, p: (s, p["start"]), step, 2, sweep=frame, inputs=series)[1]
    np.testing.assert_allclose(result.mean, [111.1, 222.2, 333.3], 1e-6)
    same(result.sweep["start"], frame["start"])


@pytest.mark.parametrize("devices", [0, thorough(3)])
def test_many_rows_of_one_replica_take_memory_only_for_the_result(devices, mesh):
    rows = np.linspace(1, 2, 200_001, dtype=np.float32)
    options = {"sweep": {"a": rows}, "chunk": 4096, "common": True}
    options["mesh"] = mesh(devices) if devices else None
    with pytest.warns(match="beyond"):
        unit = summary(1, params={"a": 1.0}, quantiles=0.5).mean
    summary(1, **options)
    tracemalloc.start()
    result = summary(1, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(result.mean, unit * rows, 1e-6)
    assert peak < 400 * len(rows)


def test_rows_stop_together_whatever_the_chunk(mesh):
    options = {"sweep": {"a": [1.0, 3.0, 2.0]}, "tolerance": 0.03}
    alone = summary(10**6, params={"a": 3.0}, tolerance=0.03)
    for more in ({}, {"chunk": 100, "mesh": mesh(2)}):
        result = summary(10**6, **options, **more)
        assert result.count == alone.count and result.mean[1] == pytest.approx(alone.mean)


def test_the_bar_counts_the_replicas_of_all_rows(capsys):
    with watching("add", lambda accumulator: seen.append(accumulator.position)):
        seen = []
        summary(sweep={"a": np.arange(1.0, 8)}, chunk=200, common=False, progress=True)
    assert seen == [200, 400, 600, 700] and "/700" in capsys.readouterr().err


def test_a_sweep_resumes_and_extends_with_other_blocks(tmp_path, mesh):
    options = {"sweep": {"a": np.arange(1.0, 131)}, "keep": True, "quantiles": [0.3]}
    path = tmp_path / "run.npz"
    summary(1100, checkpoint=path, chunk=30_000, **options)
    with ctrl_c_after(1500):
        summary(3000, checkpoint=path, chunk=30_000, **options)
    assert len(header(path)["parts"]) == 2
    assert_alike(summary(3000, checkpoint=path, mesh=mesh(2), **options), summary(3000, **options))
    with watching("add") as seen:
        summary(3000, checkpoint=path, **options)
    assert not seen


@pytest.mark.parametrize(
    ("before", "after", "options"),
    [
        ((None, 4), (None, 0), {"common": False}),
        thorough((None, 0), (9, 2), {"derivatives": {"a": 1}}),
        thorough((9, 0), (None, 4), {"until": lambda x, p: x > 150}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*unfinished")
def test_paused_replicas_of_a_sweep_go_on_in_other_blocks(before, after, options, tmp_path, mesh):
    def run(chunk=None, devices=0, **more):
        step = lambda s, x, p: js.integers(s, x, x + p["a"])  # noqa: E731
        more |= {"sweep": {"a": range(3, 11)}, "chunk": chunk, "keep": True, "steps": 60}
        more["mesh"] = mesh(devices) if devices else None
        return js.simulate(
            S, lambda s, p: (s, 0), step, 1 + 2 * ("common" in options), **options, **more
        )[1]

    def work():
        return sum(rows * x[1] for rows, _, paused in header(path)["parts"] for x in paused)

    path, done = tmp_path / "run.npz", []
    with short_slices():
        for layout in (before, before, before, after):
            with ctrl_c_after(0, "record_paused"):
                run(*layout, checkpoint=path)
            done.append(work())
        assert_alike(run(*after, checkpoint=path), run())
    assert done == sorted(set(done))


def test_a_sweep_with_a_tolerance_resumes_just_after_a_check(tmp_path):
    def run(**options):
        step = lambda s, x, p: js.uniform(s, x, x + p["a"])  # noqa: E731
        options |= {"sweep": {"a": [1.0, 2.0]}, "common": False, "chunk": 256, "tolerance": 0.1}
        return js.simulate(S, lambda s, p: (s, 0.0), step, 9999, steps=20, **options)[1]

    with short_slices():
        with ctrl_c_after(256, "record_paused"):
            run(checkpoint=tmp_path / "run.npz")
        assert_alike(run(checkpoint=tmp_path / "run.npz"), run())


@pytest.mark.parametrize(
    "file",
    [
        "3/study",
        "3/estimates",
        "4/forecast",
        "4/estimates",
        "5/forecast",
        "5/estimates",
        "5/nested",
    ],
)
@pytest.mark.usually("3/estimates", "4/forecast", "5/forecast", "5/nested")
def test_a_file_of_version_3_or_later_resumes(file, tmp_path):
    """The estimates have windows of quantiles, and the others have paused replicas."""
    name = Path(file).name
    path = shutil.copy(Path(__file__).parent / f"version_{file}.npz", tmp_path)
    with short_slices(), watching("add") as seen, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*on its probe alone")
        resumed = STUDIES[name](checkpoint=path)
    assert seen[0].done or seen[0].paused
    assert_alike(resumed, STUDIES[name]())


def test_a_checkpoint_names_what_has_changed(tmp_path):
    given = {"params": {"a": 1.0}, "sweep": {"b": np.arange(9.0)}, "inputs": [1.0, 2.0]}
    step = lambda s, x, u, p: (s, x + u * p["a"] + p["b"])  # noqa: E731

    def run(**changes):
        js.simulate(
            S, lambda s, p: (s, 0.0), step, 2, checkpoint=tmp_path / "run", **given | changes
        )

    run()
    for changes, reason in [
        ({"params": {"a": 1.5}}, r"params\['a'\] was 1.0 and is now 1.5"),
        ({"sweep": {"b": np.arange(1, 10.0)}}, r"sweep\['b'\] was float64\[9\] with hash"),
        ({"sweep": {"b": [1.0]}}, "sweep"),
        ({"inputs": [1.0, 3.0]}, r"inputs was \[1. 2.\] and is now \[1. 3.\]"),
        ({"common": False}, "common was True"),
        ({"quantiles": [0.5]}, "quantiles was None"),
        ({"derivatives": ["a"]}, "derivatives was not given"),
    ]:
        with pytest.raises(ValueError, match=reason):
            run(**changes)


def test_a_checkpoint_knows_equal_values_however_they_print_or_are_held(tmp_path):
    options = {"params": {"b": np.array([1 / 3, 1e-9])}, "checkpoint": tmp_path / "run"}
    first = summary(sweep={"a": np.array([1, 2])}, **options)
    with np.printoptions(precision=2, suppress=True, sign="+", legacy="1.13"):
        assert_alike(summary(sweep={"a": np.array([1, 2], object)}, **options), first)


def test_a_checkpoint_refuses_a_changed_pathwise_derivative(tmp_path):
    def run(hold, replicas):
        step = lambda s, x, p: js.normal(s, hold(x) + p["a"])  # noqa: E731
        options = {"params": {"a": 1.0}, "derivatives": {"a": "pathwise"}, "chunk": 4}
        options |= {"steps": 2, "checkpoint": tmp_path / "run"}
        return js.simulate(S, lambda s, p: (s, 0.0), step, replicas, **options)[1]

    assert [run(jax.lax.stop_gradient, n).derivative["a"].value for n in (4, 8)] == [1, 1]
    with pytest.raises(ValueError, match="its pathwise derivative has changed"):
        run(lambda x: x, 12)


@pytest.mark.parametrize("chunk", [None, thorough(100)])
def test_gradients_reach_params_inputs_and_swept_values(chunk):
    def total(a, rows, inputs):
        step = lambda s, x, u, p: (s, x + u * p["a"] * p["b"])  # noqa: E731
        options = {"params": {"a": a}, "sweep": {"b": rows}, "inputs": inputs, "chunk": chunk}
        return js.simulate(S, lambda s, p: js.normal(s), step, 70, common=False, **options)[
            1
        ].mean.sum()

    slopes = jax.grad(total, (0, 1, 2))(2.0, jnp.arange(3.0), jnp.array([1.0, 4.0]))
    np.testing.assert_allclose(np.hstack(slopes), [15, 10, 10, 10, 6, 6], 1e-5)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        (
            {"sweep": {"a": [1, 2], "b": [1]}},
            ValueError,
            r"same length.*\['a'\] has 2.*\['b'\] has 1",
        ),
        ({"sweep": {"a": [1]}, "params": {"a": 1}}, ValueError, "'a' is in both params and sweep"),
        ({"sweep": {"a": 1}}, ValueError, r"sweep\['a'\] must have a first axis"),
        ({"sweep": {"a": []}}, ValueError, "at least one row"),
        ({"sweep": {}}, ValueError, "at least one array"),
        ({"sweep": [1, 2]}, TypeError, "sweep must be a dict"),
        ({"sweep": {"a": ["x", "y"]}}, TypeError, r"sweep\['a'\] must hold numbers"),
        ({"sweep": {"a": [[1], [1, 2]]}}, TypeError, "numbers of one shape"),
        ({"sweep": {"a": [1]}, "params": [2]}, TypeError, "params must be a dict"),
        ({"sweep": {"a": [1]}, "common": 1}, TypeError, "common must be True or False"),
        ({"params": {"a": 2**40}}, ValueError, r"params\['a'\] does not fit int32.*X64"),
        ({"sweep": {"a": [1e300]}}, ValueError, "does not fit float32"),
        ({}, TypeError, r"called as fn\(state\) in this run, but it takes \(state, params\)"),
        ({"fn": lambda s: 0, "params": 1}, TypeError, r"called as fn\(state, params\)"),
        ({"fn": lambda s, p: len(p), "params": 1}, TypeError, "len"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(options, error, text):
    with compilations() as compiled, pytest.raises(error, match=text):
        summary(**options)
    assert not compiled
