"""A user's stepped model, checked, and with its `x` as a flat list of plain arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core.primitives import convert_element_type_p
from jax.tree_util import Partial

from .._core import checks
from .._core.pytree import pytree, static
from ..generators._state import State
from ._program import calls, inputs_of
from ._summary import checked_result

_KINDS = (jnp.bool_, jnp.integer, jnp.floating, jnp.complexfloating)


class _Form(NamedTuple):
    """Of a leaf of x. A `weak` one came from a Python number, and `keys` names a JAX key's kind."""

    shape: tuple[int, ...]
    dtype: Any
    weak: bool
    keys: Any

    @classmethod
    def of(cls, leaf: Array) -> "_Form":
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        keys = jax.random.key_impl(leaf) if is_key else None
        return cls(leaf.shape, leaf.dtype, jax.typeof(leaf).weak_type, keys)

    def yields_to(self, other: "_Form") -> bool:
        """Whether a Python number of this form would take the other's dtype."""
        mine, theirs = (
            next((i for i, kind in enumerate(_KINDS) if jnp.issubdtype(x.dtype, kind)), -1)
            for x in (self, other)
        )
        return self.weak and mine <= theirs

    def packed(self, leaf: Array) -> Array:
        return (
            jax.random.key_data(leaf) if self.keys else lax.convert_element_type(leaf, self.dtype)
        )

    def unpacked(self, leaf: Array) -> Array:
        if self.keys:
            return jax.random.wrap_key_data(leaf, impl=self.keys)
        if self.weak:  # as it would be in a loop of JAX's
            return convert_element_type_p.bind(
                leaf, new_dtype=self.dtype, weak_type=True, sharding=None
            )
        return leaf

    def __str__(self) -> str:
        return f"{self.dtype}{list(self.shape)}"


def _state_and_x(name: str, returned: Any) -> tuple[State, Any]:
    is_pair = isinstance(returned, tuple | list) and len(returned) == 2
    if not (is_pair and isinstance(returned[0], State)):
        if isinstance(returned, State):
            slip = "it returned the state alone"
        elif is_pair and isinstance(returned[1], State):
            slip = "it returned them the other way round"
        elif isinstance(returned, tuple | list) and returned and isinstance(returned[0], State):
            slip = f"it returned {len(returned)} values: put those after the state in one tuple"
        else:
            slip = "it returned nothing" if returned is None else "it did not return the state"
        raise TypeError(f"{name} must return (state, x), but {slip}")
    if jnp.ndim(returned[0].valid):
        raise TypeError(f"{name} must return (state, x) with a single state, not a batch")

    def array(leaf: Any) -> Array:
        if not isinstance(leaf, Array | np.ndarray | np.generic | int | float | complex):
            raise TypeError(f"each leaf of {name}'s x must be a number or an array, got {leaf!r}")
        return jnp.asarray(leaf)

    return returned[0], jax.tree.map(array, returned[1])


@pytree
class Model:
    """`until` and `observe` may be None. `structure` and `forms` describe x."""

    start: Partial
    step: Partial
    until: Partial | None
    observe: Partial | None
    structure: Any = static()
    forms: tuple[_Form, ...] = static()

    def _packed(self, x: Any) -> list[Array]:
        return list(map(_Form.packed, self.forms, jax.tree.leaves(x)))

    def unpacked(self, x: list[Array]) -> Any:
        return self.structure.unflatten(map(_Form.unpacked, self.forms, x))

    def begin(self, state: State) -> tuple[State, list[Array]]:
        state, x = _state_and_x("start", self.start(state))
        return state, self._packed(x)

    def move(self, state: State, x: list[Array]) -> tuple[State, list[Array]]:
        state, moved = _state_and_x("step", self.step(state, self.unpacked(x)))
        return state, self._packed(moved)

    def is_over(self, x: list[Array]) -> Array:
        if self.until is None:
            return jnp.asarray(False)
        answer = self.until(self.unpacked(x))
        if not isinstance(answer, Array | np.ndarray | np.bool_ | bool):
            raise TypeError(f"until must return one boolean, got {answer!r}")
        answer = jnp.asarray(answer)
        if answer.dtype != bool or answer.size != 1:
            hint = "combine them with any() or all()" if answer.size > 1 else "use a comparison"
            raise TypeError(f"until must return one boolean, got {_Form.of(answer)}; {hint}")
        return answer.reshape(())

    def look(self, x: list[Array]) -> Any:
        whole = self.unpacked(x)
        if self.observe is None:
            if any(isinstance(x, State) for x in jax.tree.leaves(whole, _is_state)):
                raise TypeError("x holds a state, so give an observe that leaves it out")
            result = checked_result("step", whole)
        else:
            result = checked_result("observe", self.observe(whole))
        return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, leaf.dtype), result)


def _is_state(node: Any) -> bool:
    return isinstance(node, State)


def _traced(name: str, function: Callable[..., Any], *arguments: Any) -> tuple[Any, ...]:
    """The state that `function` gives, its packed x, and x's structure and forms."""
    found: list[Any] = []

    def call(*given: Any) -> Any:
        state, x = _state_and_x(name, function(*given))
        leaves, structure = jax.tree.flatten(x)
        found[:] = structure, tuple(map(_Form.of, leaves))
        return state, list(map(_Form.packed, found[1], leaves))

    with checks.naming_trace_errors(name):
        program, (state, x) = jax.make_jaxpr(call, return_shape=True)(*arguments)
    _check_state_moves(name, program, len(jax.tree.leaves(arguments[0])))
    return state, x, *found


def _check_state_moves(name: str, program: Any, leaves: int) -> None:
    """A function that draws and hands back the state it was given would reuse those draws."""
    jaxpr = program.jaxpr
    if any(a is not b for a, b in zip(jaxpr.invars[:leaves], jaxpr.outvars, strict=False)):
        return
    if calls(program) & {
        "jaxsim_stream",
        "jaxsim_jump",
    }:  # as in stream(state, time), which needs no more
        return
    if any(any(inputs_of(program, i)[:leaves]) for i in range(leaves, len(jaxpr.outvars))):
        raise ValueError(
            f"{name} draws, but returns the state that it was given, so the next step would "
            "repeat those draws; return the state that the last draw gave"
        )


def _settled(model: Model, structure: Any, forms: tuple[_Form, ...]) -> tuple[_Form, ...]:
    """The forms that x must start with, given those that a step leaves."""
    if structure != model.structure:
        before, after = (str(x)[len("PyTreeDef(") : -1] for x in (model.structure, structure))
        raise TypeError(f"step must keep the structure of x: start gives {before}, step {after}")
    places = jax.tree.leaves_with_path(structure.unflatten(range(len(forms))))
    settled = []
    for (at, _), old, new in zip(places, model.forms, forms, strict=True):
        fits = old.dtype == new.dtype or old.yields_to(new) or new.yields_to(old)
        if old.shape != new.shape or not fits:
            raise TypeError(
                f"step must keep the shape and dtype of x{jax.tree_util.keystr(at)}: it was given "
                f"{old} and returned {new}"
            )
        settled.append(new if old.yields_to(new) else old)
    return tuple(settled)


class Checked(NamedTuple):
    """A model, and the shapes of the state and the x that it steps."""

    model: Model
    # The same, for tracing again and again: it remembers the trace of its step.
    quick: Model
    state: State
    x: list[Any]


def checked_model(state: State, start: Any, step: Any, until: Any, observe: Any) -> Checked:
    """For a replica's `state`, of which only the shapes are used."""
    start, step = checks.static_function("start", start), checks.static_function("step", step)
    until = None if until is None else checks.static_function("until", until)
    observe = None if observe is None else checks.static_function("observe", observe)
    remembered = Partial(jax.jit(lambda *at: _state_and_x("step", step(*at))))
    state, x, structure, forms = _traced("start", start, state)
    model = Model(start, step, until, observe, structure, forms)
    while True:  # Python numbers in x take the dtypes that steps give them

        def stepped(state: State, x: list[Array], model: Model = model) -> Any:
            return model.step(state, model.unpacked(x))

        after, _, structure, forms = _traced("step", stepped, state, x)
        if jax.tree.structure(after) != jax.tree.structure(state):  # type: ignore[operator]
            raise TypeError(
                "step must return the kind of state that it was given: use spawn, and return "
                "the parent and not one of its streams"
            )
        forms = _settled(model, structure, forms)
        quick = Model(start, remembered, until, observe, structure, forms)
        if forms == model.forms:
            return Checked(dataclasses.replace(quick, step=step), quick, state, x)
        model = quick
        x = [
            old if form.keys else jax.ShapeDtypeStruct(form.shape, form.dtype)
            for old, form in zip(x, forms, strict=True)
        ]
