"""Settings for the tests and the doctests, made before JAX starts its backend."""

import os

os.environ["MPLBACKEND"] = "Agg"

import jax

# Compiling takes most of the tests' time, and their problems are small.
_flags = "--xla_backend_optimization_level=0"
if jax.__version_info__[:2] == (0, 10):
    _flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _flags)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
