"""Options for XLA on a CPU. They come and go between releases, so each is tried before use."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax

Options = tuple[tuple[str, Any], ...]
#: In a "short" fit compiling is most of the wait. A "long" fit and a "study" fill every core.
Run = Literal["short", "long", "study"]

# XLA stops at 256-bit vectors by default, even where the processor has wider ones. Its higher
# optimisation levels are slow to compile, and run no faster.
_ALWAYS = (("xla_cpu_prefer_vector_width", 512), ("xla_backend_optimization_level", 1))
# The older code generator compiles in half the time, and its code takes half as long again.
_OLD_GENERATOR = (("xla_cpu_use_fusion_emitters", False),)
_NEW_GENERATOR = (("xla_cpu_use_fusion_emitters", True),)
# The cores are busy with other calls, so each call keeps to one thread.
_ONE_THREAD = (
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_cpu_multi_thread_eigen", False),
)
# This overrides the passes in `_ONE_THREAD`. Hoisting a loop with a barrier aborts the process.
_PASSES = "cpu-parallel-task-assigner,cse_barrier_expander,small-while-loop-hoisting"
_KEEP_BARRIERS = (("xla_disable_hlo_passes", _PASSES),)
# YNNPACK is the faster at sums, and Eigen at long, thin matrix products.
_LIBRARIES = (("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_REDUCE"),)
_GROUPS = {
    None: (),
    "short": (_ALWAYS, _OLD_GENERATOR),
    "study": (_ALWAYS, _NEW_GENERATOR, _ONE_THREAD, _LIBRARIES),
    "long": (_ALWAYS, _NEW_GENERATOR, _ONE_THREAD, _LIBRARIES, _KEEP_BARRIERS),
}

#: True while a program is traced in which `optimization_barrier` will keep loops from being fused.
#: By default XLA drops the barriers first, and code that relies on them is several times as slow.
barriers_hold = jax.make_user_context(False)


def compile_for(run: Run | None, lower: Callable[[], Any]) -> tuple[Any, str]:
    """Compile what `lower` traces, and give its text. None leaves the options as JAX has them."""
    known = list(filter(_is_known, _GROUPS[run]))
    with barriers_hold(_KEEP_BARRIERS in known):
        lowered = lower()
    return lowered.compile(dict(sum(known, ()))), lowered.as_text()


@functools.cache
def _is_known(options: Options) -> bool:
    try:
        jax.jit(jax.lax.optimization_barrier).lower(0.0).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
