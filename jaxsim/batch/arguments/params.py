"""`params`, `sweep` and `derivatives`, checked and flattened into arrays."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core import checks
from ..._core.frames import is_table
from ..._core.parameters import numeric
from ..._core.tracing import traced
from ..._programs.program import Program
from .derivatives import PATHWISE, difference_ends, requested_steps
from .fields import field_of, has_fields, with_field
from .grid import Grid, sharing
from .labels import Labels, labels_of
from .sweep import Sweep
from .tables import is_listed_array, numbers_and_labels, readings_of, refuse_labels, warn_if_rows
from .values import Number, as_array, first_axis, is_array, type_of

_WHOLE = ""


class Params(NamedTuple):
    """The arrays in the user's `params`, in the order in which the traced programs take them."""

    # Those that are swept have their values from row 0.
    arrays: list[Any]
    types: list[Any]
    # From such a list, the last argument of the user's functions, as a tuple of none or one.
    unflatten: Callable[[list[Any]], tuple[Any, ...]]
    # The names of those arguments, for an error.
    names: tuple[str, ...] = ()
    # The run's rows. With derivatives and no sweep there is one, which the result leaves out.
    sweep: Sweep | None = None
    # The user's sweep as a dict of arrays, and the same for the other parameters.
    swept: Any = None
    fixed: Any = None
    # For each name in `derivatives`, its place in `arrays` and the value that the user gave.
    differentiated: Mapping[Any, tuple[int, Any]] = MappingProxyType({})
    # The places of the parameters whose differences must be taken between whole numbers.
    whole: frozenset[int] = frozenset()
    leaves: tuple["Leaf", ...] = ()
    # The sweep as the result shows it, with its labels.
    shown: Any = None
    # Whether the sweep was given as a table, and not as a dict.
    is_table: bool = False

    def numbers(self) -> list[Number]:
        return [
            Number(x.path, x.array, own, type(x.given) in (int, float))
            for x, own in zip(self.leaves, self.types, strict=True)
        ]

    @property
    def is_swept(self) -> bool:
        """Whether the user gave a sweep. Derivatives alone make one too, of a single row."""
        return self.swept is not None

    def trace(self, name: str, function: Callable[..., Any], *arguments: Any) -> Program:
        """`function(*arguments, params)` as a program that takes the flat list last."""

        def flat(*given: Any) -> Any:
            return function(*given[:-1], *self.unflatten(given[-1]))

        return self.trace_flat(name, flat, *arguments)

    def trace_flat(self, name: str, flat: Callable[..., Any], *arguments: Any) -> Program:
        """As `trace`, for a function that itself takes the flat list."""
        pathwise = bool(self.sweep and self.sweep.pathwise)
        shared = [not (self.sweep and i in self.sweep.columns) for i in range(len(self.types))]
        return Program.trace(
            name, flat, *arguments, self.types, differentiable=pathwise, shared=shared
        )


@dataclasses.dataclass
class Leaf:
    """An array of `params`, which a message calls `path`. `axes` is 1 if it is swept."""

    path: str
    array: Any
    type: Any
    axes: int
    given: Any
    # The key or the field of `params` under which it lies, if it has one.
    name: Any = None

    @classmethod
    def of(cls, name: str, given: Any, axes: int) -> "Leaf":
        array = as_array(name, given)
        if axes and not first_axis(name, array):
            raise ValueError(f"sweep must have at least one row, but {name} is empty")
        return cls(name, array, type_of(given, array, axes), axes, given)


def _leaves(name: str, tree: Any, axes: int) -> Any:
    """`tree` with a `Leaf` for each array. In `params`, a string or a function stays as it is."""

    def convert(at: Any, given: Any) -> Any:
        if axes or is_array(given):
            return Leaf.of(name + jax.tree_util.keystr(at), given, axes)
        return given

    return jax.tree.map_with_path(convert, tree, is_leaf=is_listed_array if axes else None)


def _key_of(entry: Any) -> Any:
    return getattr(entry, "key", getattr(entry, "name", None))


def _arrays(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.array if isinstance(x, Leaf) else None, tree)


def _columns(sweep: Any, params: Any) -> tuple[dict[Any, Any], dict[Any, Labels], int]:
    """The sweep's leaves by name, its labels, and the number of rows."""
    sweep, labels = numbers_and_labels(sweep)
    if not isinstance(sweep, Mapping):
        raise TypeError(
            f"sweep must be a dict of arrays or a data frame, got {type(sweep).__name__}"
        )
    labels = {name: x if isinstance(x, Labels) else labels_of(x) for name, x in labels.items()}
    if both := [name for name in (*sweep, *labels) if name in params]:
        raise ValueError(f"{both[0]!r} is in both params and sweep; give it in one of them")
    columns = {name: _leaves(f"sweep[{name!r}]", value, 1) for name, value in sweep.items()}
    lengths = {
        jax.tree_util.keystr(at): len(x.array) for at, x in jax.tree.leaves_with_path(columns)
    }
    if not lengths:
        refuse_labels("sweep", labels)
        raise ValueError("sweep must have at least one array")
    lengths |= {f"[{name!r}]": len(x) for name, x in labels.items()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"sweep{at} has {length:,}" for at, length in lengths.items())
        raise ValueError(f"the arrays in sweep must have the same length of rows, but {listed}")
    warn_if_rows("sweep", sweep)
    rows = checks.integer("the number of rows", max(lengths.values()), 1, 2**31 - 1)
    return columns, labels, rows


def _differentiable(name: Any, entry: Any, step: Any) -> Leaf:
    """The entry of `params` as one array: of floats, unless the step too is an integer."""
    if is_listed_array(listed := jax.tree.map(lambda x: getattr(x, "array", x), entry)):
        entry = Leaf.of(f"params[{name!r}]", listed, 0)
    if not isinstance(entry, Leaf) or entry.array.dtype.kind in "bc":
        raise TypeError(f"a derivative needs params[{name!r}] to be one real number or array")
    whole_step = step is not None and step is not PATHWISE and step.dtype.kind in "iu"
    if checks.is_float(entry.array.dtype) or whole_step:
        return entry
    array = entry.array.astype(checks.float_dtype())
    return Leaf(entry.path, array, type_of(0.0, array, entry.axes), entry.axes, entry.given)


def _is_whole(leaf: Leaf, step: Any) -> bool:
    """Whether the user means the difference between whole numbers, as with a step of 1 from 5."""
    if step is None or step is PATHWISE or traced(step):
        return False
    is_integer = step.dtype.kind in "iu" or as_array(leaf.path, leaf.given).dtype.kind in "iu"
    return not checks.is_float(leaf.array.dtype) or bool(is_integer and (step == 1).all())


def _as_given(leaf: Leaf) -> Any:
    """A column as the result shows it, which is not rounded to float32."""
    if isinstance(leaf.array, jax.Array):
        return leaf.array
    column = np.array(leaf.given)
    return numeric(leaf.path, column) if column.dtype == object else column


def _common(given: Any, sweep: Any) -> tuple[bool, tuple[np.ndarray, np.ndarray] | None]:
    """Whether any rows share their random numbers, and unless all or none do, `sharing`."""
    if not isinstance(given, str | list | tuple | set):
        return checks.flag("common", given), None
    streams, partners = sharing(sweep, [given] if isinstance(given, str) else [*given])
    if streams.max() in (0, len(streams) - 1):
        return not streams.max(), None
    return True, (streams, partners)


def params_from(params: Any, sweep: Any, common: Any, derivatives: Any) -> Params:
    (common, groups), steps = _common(common, sweep), requested_steps(derivatives)
    if params is None and sweep is None and not steps:
        return Params([], [], lambda _: ())
    tree, columns, rows = _leaves("params", params, 0), None, 1
    fixed, order, labels = _arrays(tree), None, dict[Any, Labels]()
    if by_fields := (sweep is not None or bool(steps)) and has_fields(params):
        # The fields that are named stand beside the whole, and are put into it for each call.
        tree = {_WHOLE: tree}
    if sweep is not None or steps:
        if not isinstance(tree := {} if tree is None else tree, Mapping):
            raise TypeError(
                "with sweep or derivatives, params must be a dict, a dataclass or a NamedTuple, "
                f"got {type(params).__name__}"
            )
        if sweep is not None:
            columns, labels, rows = _columns(sweep, tree)
        tree = {**tree, **(columns or {})}
        if by_fields:
            for name in columns or ():
                field_of(params, name, "sweep")
            for name in steps.keys() - tree.keys():
                tree[name] = _leaves(f"params.{name}", field_of(params, name, "derivatives"), 0)
        if any(isinstance(x, collections.OrderedDict) for x in (params, sweep)):
            order = list(tree)
    for name, step in steps.items():
        if name not in tree:
            raise ValueError(f"derivatives names {name!r}, but params and sweep have {list(tree)}")
        tree[name] = _differentiable(name, tree[name], step)

    structure: Any
    flat, structure = jax.tree.flatten(tree)
    leaves = [x for x in flat if isinstance(x, Leaf)]
    for at, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, Leaf) and (keys := [x for x in map(_key_of, at) if x != _WHOLE]):
            leaf.name = keys[0]
    place = {id(leaf): i for i, leaf in enumerate(leaves)}

    def unflatten(arrays: list[Any]) -> tuple[Any, ...]:
        own = structure.unflatten(arrays[place[id(x)]] if id(x) in place else x for x in flat)
        if by_fields:
            return (
                functools.reduce(lambda x, new: with_field(x, *new), own.items(), own.pop(_WHOLE)),
            )
        return (own if order is None else collections.OrderedDict((x, own[x]) for x in order),)

    differentiated = {name: (place[id(tree[name])], tree[name].array) for name in steps}
    by_row = {i: x.array for i, x in enumerate(leaves) if x.axes}
    ends: dict[int, Any] = {}
    for name, (i, array) in differentiated.items():
        xp: Any = jnp if traced(array) else np
        if steps[name] is not PATHWISE and traced(array):  # differences will give the derivative
            array = leaves[i].array = lax.stop_gradient(array)
        by_row[i] = xp.broadcast_to(array, (rows, *leaves[i].type.shape))
        if steps[name] is not PATHWISE:
            ends[i] = difference_ends(name, by_row[i], steps[name])
    table = None
    if by_row:
        streams = None if common or columns is None else np.arange(rows, dtype=np.uint32)
        pathwise = tuple(i for i, _ in differentiated.values() if i not in ends)
        table = Sweep(by_row, streams, ends, None, rows, common and bool(columns), pathwise)
    if table is not None and groups is not None:
        if len(groups[0]) != rows:
            raise ValueError("common may list names only if the grid still has all of its rows")
        are_adjacent = bool((np.diff(groups[1]) >= 0).all())
        table = dataclasses.replace(
            table, streams=groups[0], partners=groups[1], are_adjacent=are_adjacent
        )
    arrays = [x.array[0] if x.axes else x.array for x in leaves]
    types = [x.type for x in leaves]
    whole = frozenset(i for x, (i, _) in differentiated.items() if _is_whole(leaves[i], steps[x]))
    swept = jax.tree.map(_as_given, columns)
    shown = swept and swept | labels
    shown = Grid({x: shown[x] for x in sweep}, sweep.sizes) if isinstance(sweep, Grid) else shown
    found = table, swept, fixed, differentiated, whole, tuple(leaves), shown, is_table(sweep)
    return Params(arrays, types, unflatten, ("params",), *found)


def readings_from(params: Any, *others: Any) -> Iterator[Params]:
    """Each way in which `params` can be read, with the `others` of `params_from`."""
    errors: list[TypeError | None] = []
    for reading in readings_of(params):
        try:
            flat = params_from(reading, *others)
        except TypeError as error:
            errors.append(error)
        else:
            errors.append(None)
            yield flat
    if all(errors):
        raise cast(TypeError, errors[-1])
