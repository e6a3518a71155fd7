"""Every use of an API that JAX or Equinox may change without notice. A new version breaks here."""

import itertools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jaxlib
from equinox.internal import unvmap_any, while_loop
from jax.experimental.compilation_cache import compilation_cache
from jax.extend import core, source_info_util
from jax.interpreters import ad, batching, mlir

__all__ = ["Tracer", "unvmap_any", "while_loop"]

if "0.10.2" in (jax.__version__, jaxlib.__version__):
    raise ImportError(
        "mojax cannot run on jax or jaxlib 0.10.2, which compiles some sums of products to wrong "
        "values on CPUs (jax#39103). Run: pip install 'jax!=0.10.2' 'jaxlib!=0.10.2'"
    )

Tracer = jax.core.Tracer
_IS_0_10 = jax.__version_info__[:2] == (0, 10)
# JAX 0.10 has two code generators for CPUs. The older one compiles these loops of many small
# kernels in about half the time, and they run as fast. Later versions have only one. The finer
# analysis of copies spares a loop one of each vector that it hands from one field to another.
CPU_OPTIONS: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False, "xla_cpu_copy_insertion_use_region_analysis": True}
    if _IS_0_10
    else {}
)
# Where every core runs a program already, spreading a kernel over them only costs time.
CROWDED_OPTIONS = CPU_OPTIONS | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# With these, XLA compiles in about a third of the time, and the program runs three times as long.
LIGHT_OPTIONS = {
    **CPU_OPTIONS,
    **({"xla_cpu_parallel_codegen_split_count": 1} if _IS_0_10 else {}),
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "simplify-while-loops,while-loop-constant-sinking,"
    "while-loop-invariant-code-motion",
}
# The multiplications in a batch above which `lapack.py` must step in, if ever.
LAPACK_SPREADS_FROM = 200_000 if jax.__version_info__ < (0, 11, 2) else None
LAPACK_OPERATIONS = {"geqp3", "geqrf"} | {
    each.name for each in vars(jax.lax.linalg).values() if isinstance(each, core.Primitive)
}
_JAX = os.path.dirname(jax.__file__)
# The derivative rules in these places never call a function of the user's.
_CLOSED_RULES = tuple(
    os.path.join(_JAX, "_src", *place.split("/"))
    for place in ("nn/", "numpy/", "scipy/", "lax/other.py")
)
with jax.core.eval_context():
    _TOP_LEVEL = core.get_opaque_trace_state()


def at_top_level() -> bool:
    """Whether the caller is outside every JAX transformation."""
    return core.get_opaque_trace_state() == _TOP_LEVEL


def reread_cache_settings() -> None:
    """JAX reads those of its persistent cache only once, unless told otherwise."""
    compilation_cache.reset_cache()


def new_primitive(name: str, values: Callable[..., Any], jvp: Any, batch: Any) -> Any:
    """A primitive whose `values` picks among its operands. `jvp` sees None for a zero tangent."""

    def jvp_rule(operands: Any, tangents: Any, **params: Any) -> tuple[Any, Any]:
        dots = [None if isinstance(dot, ad.Zero) else dot for dot in tangents]
        results, dots = jvp(operands, dots, **params)
        return results, values(*tangents, **params) if dots is None else dots

    def batch_rule(axis: Any, operands: Any, dims: Any, **params: Any) -> Any:
        return batch(axis.name, axis.size, operands, dims, **params)

    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(values)
    primitive.def_abstract_eval(values)
    mlir.register_lowering(primitive, lambda _, *operands, **params: values(*operands, **params))
    ad.primitive_jvps[primitive] = jvp_rule
    batching.fancy_primitive_batchers[primitive] = batch_rule
    return primitive


def jaxprs_in(params: dict[str, Any]) -> list[Any]:
    """Those that an equation holds."""
    values = (each for p in params.values() for each in (p if isinstance(p, tuple) else (p,)))
    return list(filter(is_jaxpr, values))


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr without its constants, and those. JAX 0.11 merged the open and the closed kind."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def replay(jaxpr: Any) -> Callable[..., list[Any]]:
    """The jaxpr as a function of its constants and then its arguments. It keeps no constant."""
    bare = opened(jaxpr)[0]
    count = len(bare.constvars)
    bare = bare.replace(constvars=bare.constvars)
    return lambda *operands: jax.core.eval_jaxpr(bare, operands[:count], *operands[count:])


def binder(equation: Any) -> Callable[..., Sequence[Any]]:
    """One equation as a function of its operands, under the settings that it was traced with."""
    primitive, params, context = equation.primitive, equation.params, equation.ctx

    def bind(*operands: Any) -> Sequence[Any]:
        # The mesh stays that of the solver, which may by now be inside a `shard_map`.
        mesh = jax.sharding.get_abstract_mesh()
        with context.manager, jax.sharding.use_abstract_mesh(mesh):
            results = primitive.bind(*operands, **primitive.get_bind_params(params))
        return results if primitive.multiple_results else [results]

    return bind


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many operands of a scan are constant, and how many are carried."""
    if "ft_in" in params:
        constant, carried, _ = params["ft_in"].unpack()
        return len(constant), len(carried)
    return params["num_consts"], params["num_carry"]


def is_from_jax(jaxpr: Any) -> bool:
    """Whether this is the body of one of JAX's own jitted functions, such as `jnp.where`."""
    return (opened(jaxpr)[0].debug_info.func_filename or "").startswith(_JAX + os.sep)


def line_of(source: Any) -> str:
    """Such as "model.py:12", or "" if an equation's source is not known."""
    place = source_info_util.summarize(source).partition(" (")[0] if source else ""
    return os.path.basename(place).rpartition(":")[0]


def may_have_mode(equation: Any) -> bool:
    """Whether it comes from a call that takes `mode=`, in a function that passes that keyword.

    An indexing equation is the same with "clip" or "drop" as with no mode.
    """
    traceback = equation.source_info.traceback
    for called, caller in itertools.pairwise(traceback.raw_frames()[0] if traceback else ()):
        if not caller.co_filename.startswith(_JAX + os.sep):
            keywords = (names for names in caller.co_consts if isinstance(names, tuple))
            return "mode" in called.co_varnames and any("mode" in names for names in keywords)
    return False


def custom_rule(equation: Any) -> tuple[str, bool]:
    """Where a `custom_jvp` or `custom_vjp` rule is defined, and whether that alone settles it."""
    info = (equation.params.get("jvp_jaxpr_fun") or equation.params["bwd"]).debug_info
    return info.func_src_info, (info.func_filename or "").startswith(_CLOSED_RULES)
