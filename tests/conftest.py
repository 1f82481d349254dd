import os

# The tests compile thousands of tiny programs, so XLA's optimiser would take most of their time.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(params=["simd", "hpipm"])
def qp_solver(request):
    return request.param
