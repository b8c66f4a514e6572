"""Most tests are tiny and spend their time compiling, so XLA is told to optimise little.

Tests at full size use `optimised`, and so run the code that users get.
"""

import jax

_QUICK = dict(xla_backend_optimization_level=0, xla_llvm_disable_expensive_passes=True)
_USUAL = dict(xla_backend_optimization_level=2, xla_llvm_disable_expensive_passes=False)
if jax.__version_info__ < (0, 11):
    _QUICK["xla_cpu_use_fusion_emitters"], _USUAL["xla_cpu_use_fusion_emitters"] = False, True

# Each worker has one core, so splitting a program among threads only costs time.
_FLAGS = _QUICK | dict(xla_cpu_parallel_codegen_split_count=1)
QUICK_FLAGS = " ".join(f"--{name}={value}".lower() for name, value in _FLAGS.items())


def optimised(function):
    return jax.jit(function, compiler_options=_USUAL)
