"""The user's tables, lists and numbers mean what they mean in NumPy, or are refused."""

import collections
import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from jax import lax

import jaxsim as js

pytestmark = pytest.mark.usefixtures("quick_compiler")
S, PAIRS = js.seed(0), [(1, 2), (3, 4), (5, 6)]
same = np.testing.assert_array_equal


def mean(fn, **options):
    return js.replicate(S, lambda state, params: fn(params), 2, **options)[1].mean


def last(first, step, **options):
    def stepped(state, x, *rest):
        return state, step(x, *rest)

    return js.simulate(S, lambda s, *p: (s, first), stepped, 2, keep=True, **options)[1].values[0]


def test_a_list_of_tuples_has_a_row_for_each_tuple():
    same(mean(lambda p: p["w"], sweep={"w": PAIRS}), PAIRS)
    assert last(0, lambda x, row: x + row[0] * row[1], inputs=PAIRS) == 44
    assert (
        last(0, lambda x, row: x + row[0] * row[1], inputs=(range(1, 6, 2), range(2, 7, 2))) == 44
    )
    with pytest.raises(TypeError, match="numbers of one shape"):
        mean(lambda p: p["w"], sweep={"w": [(1, 2), (3,)]})


@pytest.mark.parametrize(
    "rows", [list(np.array(PAIRS)), tuple(PAIRS), [{"a": x} for x in np.array(PAIRS)]]
)
def test_a_sequence_that_may_be_rows_stays_a_pytree_and_warns(rows):
    first = lambda params: jax.tree.leaves(params)[0]  # noqa: E731
    with pytest.warns(RuntimeWarning, match=r"sweep\['w'\] is read as 3 separate series.*stack"):
        assert jax.eval_shape(lambda: mean(first, sweep={"w": rows})).shape == (2,)
    with pytest.warns(RuntimeWarning, match="inputs is read as 3 separate series"):
        jax.eval_shape(lambda: last(0, lambda x, row: x, inputs=rows))
    jax.eval_shape(lambda: mean(first, sweep={"w": [np.ones(2), np.ones((2, 3))]}))


def test_a_column_is_not_cast_to_a_narrower_dtype(dtype):
    prices, count = np.array([100, 200, 300]), np.int8(30)
    with jax.numpy_dtype_promotion("standard"):
        expected = lax.scan(lambda x, price: (x + price * jnp.int8(30), None), 0, prices)[0]
        assert last(0, lambda x, price: x + price * count, inputs=prices) == expected == 18_000
        options = {"sweep": {"a": [100, 101], "b": [1e5, 2e5]}, "params": {"c": 300}}
        found = mean(lambda p: (p["a"] * count, p["b"] * jnp.float16(1), p["c"] * count), **options)
    same(found, [[3000, 3030], [1e5, 2e5], [9000, 9000]])


def test_a_weak_column_is_followed_through_x():
    def step(x, price):
        return {"price": price, "total": x["total"] + x["price"] * jnp.int8(30)}

    with jax.numpy_dtype_promotion("standard"):
        options = {"inputs": [100, 200, 300], "observe": lambda x: x["total"]}
        assert last({"price": 0, "total": jnp.int32(0)}, step, **options) == 9000


def test_a_column_stays_weak_where_the_model_needs_that():
    assert last(np.int8(1), lambda x, row: x + row, inputs=[10, 20]) == 31
    assert last(0.5, lambda x, row: x + row * jnp.float32(2), inputs=[10, 20]) == 60.5
    same(mean(lambda p: np.uint32(2**32 - 1) % p["m"], sweep={"m": [7, 10]}), [3, 5])
    with pytest.warns(RuntimeWarning, match="inputs has values that do not fit int8"):
        last(np.int8(1), lambda x, row: x + row, inputs=[10, 200])


def test_a_weak_integer_must_fit_the_dtype_of_x():
    assert last(np.int8(1), lambda x: 100, steps=1) == 100
    with pytest.raises(ValueError, match=r"x is int8, and must be given a wider dtype.*got 1000"):
        last(np.int8(1), lambda x: 1000, steps=1)
    with pytest.raises(ValueError, match=r"x\['n'\] is uint8.*got -1"):
        last({"n": -1}, lambda x: {"n": x["n"] + np.uint8(1)}, steps=1)
    assert last(np.int8(1), lambda x: jnp.where(x > 0, 100, 1000), steps=1) == 100
    with pytest.warns(RuntimeWarning, match="x is int8, and must be given a wider|is NaN"):
        last(np.int8(0), lambda x: jnp.where(x > 0, 100, 1000), steps=1)


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_float64_array_that_is_changed_in_place_is_read_afresh(shape, wrap):
    level = np.ones(shape)

    def run():
        return js.replicate(S, lambda s: wrap(lambda x: x * level)(jnp.ones(())), 2)[1].mean

    same(run(), 1)
    level[...] = 5
    same(run(), 5), same(jnp.ones(shape) * level, 5)


DAYS = np.array([1, 2], "timedelta64[D]")


@pytest.mark.parametrize(
    "call",
    [
        lambda: js.normal(S, DAYS),
        lambda: js.poisson(S, DAYS[0]),
        lambda: js.integers(S, 0, DAYS[1]),
        lambda: js.uniform(S, 0, datetime.timedelta(1)),
        lambda: js.categorical(S, DAYS),
        lambda: js.choice(S, DAYS),
        lambda: js.transforms.normal(0.5, np.datetime64("2020")),
        lambda: mean(lambda p: 0, sweep={"a": DAYS}),
        lambda: mean(lambda p: 0, sweep={"a": [datetime.timedelta(1)]}),
        lambda: mean(lambda p: 0, sweep=pd.DataFrame({"a": pd.date_range("2020", periods=2)})),
        lambda: last(0, lambda x, row: x, inputs=pd.Series(DAYS)),
        lambda: last(0, lambda x: x, steps=3, snapshots=DAYS),
        lambda: last(0, lambda x: x, steps=3, snapshots=list(DAYS)),
        lambda: last(0, lambda x: x, steps=3, snapshots=pd.to_timedelta(DAYS), clock=lambda x: x),
    ],
)
def test_durations_and_dates_are_refused_with_the_way_out(call):
    with pytest.raises(TypeError, match=r"durations or dates.*divide by a unit"):
        call()


def test_any_kind_of_table_is_a_sweep_or_inputs():
    columns = {"a": [1, 2], "b": [0.5, 4.0]}
    frame = pd.DataFrame(columns)
    for table in (pa.table(columns), frame.astype(object), frame.to_records(index=False)):
        same(mean(lambda p: p["a"] * p["b"], sweep=table), [0.5, 8])
        assert last(0.0, lambda x, row: x + row["a"] * row["b"], inputs=table) == 8.5


def test_a_table_in_params_serves_as_a_matrix_or_by_its_names():
    frame = pd.DataFrame({"b": [1.0, 2.0], "a": [3.0, 4.0]})
    assert (
        mean(lambda p: p["one"][0, 1] + p["two"]["b"][1], params={"one": frame, "two": frame}) == 5
    )
    assert mean(lambda p: p["a"][0], params=frame.assign(label=["x", "y"])) == 3
    same(mean(lambda p: p["b"] * p["c"], params=frame.iloc[1], sweep={"c": [1, 2]}), [2, 4])
    with pytest.raises(KeyError, match="typo"):
        mean(lambda p: p["typo"], params=frame)


def test_dtypes_text_and_durations_in_params_are_passed_as_they_are():
    def fn(params):
        hours = params["wait"] / np.timedelta64(1, "h")
        return jnp.ones((), params["dtype"]) * float(hours) * len(params["names"][1])

    assert (
        mean(fn, params={"dtype": np.float32, "wait": DAYS[0], "names": np.array(["", "ab"])}) == 48
    )


def test_an_ordered_dict_keeps_its_order():
    def fn(params):
        return jnp.stack(list(params.values()))

    params = collections.OrderedDict(z=1.0, a=2.0)
    result = js.replicate(S, lambda s, p: fn(p), 2, params=params, derivatives=["z"])[1]
    same(result.mean, [1, 2])
    np.testing.assert_allclose(result.derivative["z"].value, [1, 0], 1e-5)
    same(mean(fn, params=params, sweep={"m": [3.0]}), [[1, 2, 3]])


def test_a_series_in_params_may_have_any_labels_but_none_twice():
    assert (
        mean(lambda p: p["columns"] * p["shape"], params=pd.Series({"columns": 2, "shape": 3})) == 6
    )
    twice = pd.Series([1.0, 2.0], ["a", "a"])
    with pytest.raises(ValueError, match="has the label 'a' more than once"):
        mean(lambda p: p["a"], params=twice)
    assert mean(lambda p: p.sum(), params=twice) == 3


def test_columns_that_hold_no_numbers_are_labels_in_any_table():
    frame = pd.DataFrame({"a": [1.0, 2.0], "text": pd.array(["x", None], "string")})
    frame = frame.assign(
        bins=pd.cut([1, 9], 2), month=pd.period_range("2020-01", "2020-02", freq="M")
    )
    assert last(0.0, lambda x, row: x + row["a"], inputs=frame) == 3
    assert mean(lambda p: p["a"].sum(), params=frame) == 3
    result = js.replicate(S, lambda s, p: p["a"], 2, sweep=frame)[1]
    assert result.sweep["month"].tolist() == ["2020-01", "2020-02"]
    with pytest.raises(TypeError, match=r"inputs\['month'\] holds no numbers"):
        last(0.0, lambda x, row: x + row["month"], inputs=frame)


def test_dates_keep_their_time_zone_in_any_table():
    frame = pd.DataFrame({"a": [1, 2], "at": pd.date_range("2020", periods=2, tz="Asia/Tokyo")})
    for table in (frame, pa.table(frame), pl.from_pandas(frame)):
        labels = js.replicate(S, lambda s, p: p["a"], 2, sweep=table)[1].sweep["at"].tolist()
        assert labels == ["2020-01-01 00:00:00+09:00", "2020-01-02 00:00:00+09:00"]


def test_a_missing_value_never_becomes_a_number():
    column = pa.array([5, None, 7]).dictionary_encode()
    with pytest.raises(ValueError, match=r"rate must be .* got nan"):
        js.poisson(S, column)
    assert mean(lambda p: jnp.isnan(p).sum(), params=pa.table({"a": column, "b": column})) == 2
    assert last(0, lambda x, row: x + jnp.isnan(row).astype(int), inputs=column) == 1


def test_a_column_that_nothing_reads_is_reported_unless_it_is_plainly_spare():
    def trace(sweep=None, inputs=None):
        step = lambda x, row, p: x + p.get("rate", 1.0) * p.get("size", 1.0) * row.get("rain", 1.0)  # noqa: E731
        options = {"params": {"rate": 1.0}, "sweep": sweep, "inputs": inputs or {"rain": [0.5, 3]}}
        jax.eval_shape(lambda: last(0.0, step, **options))

    for options, text in [
        ({"sweep": {"rates": [1, 2]}}, r"sweep\['rates'\].*Did you mean 'rate'"),
        ({"sweep": js.grid(size=[0.1, 0.3], policy=[0.1, 0.3])}, r"sweep\['policy'\].*its name"),
        ({"sweep": pd.DataFrame({"size": [0.1, 0.3], "Rate": [0.1, 0.3]})}, "mean 'rate'"),
        ({"inputs": {"rian": [0.5, 3]}}, r"never reads inputs\['rian'\]"),
    ]:
        with pytest.warns(js.JaxsimWarning, match=text):
            trace(**options)
    with pytest.warns(js.JaxsimWarning, match=r"never reads sweep\['sd'\]"):
        mean(lambda p: p.get("scale", 1), sweep={"sd": [0.5, 2.0]})
    (
        trace({"run": range(5)}),
        trace(js.grid(size=[0.1, 0.3], copy=[1, 2, 3])),
        trace({"x": np.zeros(4)}),
    )
    trace(pd.DataFrame({"size": [0.1, 0.3], "cost": [9.5, 3]}), {"rain": [0.5, 3], "day": [1, 2]})
