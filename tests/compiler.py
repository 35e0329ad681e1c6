"""Compiling quickly, for the tests whose subject is not what XLA makes of a program."""

import contextlib
import functools
from unittest import mock

import jax
from jax._src import compiler

from jaxsim._execution import disk_cache, executables
from jaxsim._programs import choice, kernel
from jaxsim._programs.mapping import Alone
from jaxsim.batch.running import sizes

# With these XLA compiles in about half the time. JAX has no public setting for them.
_WANTED = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}


@functools.cache
def _known_options():
    known = []
    for option in _WANTED.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # a newer XLA may have dropped it
            jax.jit(abs, compiler_options=dict([option])).lower(0).compile()
            known.append(option)
    return known


@contextlib.contextmanager
def compiling_quickly():
    usual, known = compiler.get_compile_options, _known_options()

    def with_known(*args, **kwargs):
        options = usual(*args, **kwargs)
        options.env_option_overrides = [*options.env_option_overrides, *known]
        return options

    jax.config.update("jax_disable_most_optimizations", True)
    try:
        with mock.patch.object(compiler, "get_compile_options", with_known):
            yield
    finally:
        jax.config.update("jax_disable_most_optimizations", False)


@contextlib.contextmanager
def running_alone(is_wanted=True):
    """Every model that may have a kernel gets one in which each replica runs alone, or fails.

    Compiled programs do not know of this, so trace a new model inside it.
    """
    with contextlib.ExitStack() as stack:
        if is_wanted:
            for module in choice, sizes:
                alone = mock.Mock(return_value=choice.Choice((Alone,)))
                stack.enter_context(mock.patch.object(module, "choose", alone))
            stack.enter_context(mock.patch.object(kernel, "note_no_kernel", _no_kernel))
        yield


def _no_kernel(reason):
    raise AssertionError(reason)


def forget_programs():
    """Those of models, in memory and on disk, for a test that has patched how they are made."""
    executables._executable.cache_clear()
    executables._traceable.cache_clear()
    folder = disk_cache.folder()
    assert "pytest" in str(folder)
    for entry in folder.iterdir():
        entry.unlink()
