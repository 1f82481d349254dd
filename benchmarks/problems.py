"""The three control problems of Frey et al., "Differentiable Nonlinear Model Predictive Control".

Each can be stated in either modelling language. The tests check them against tests/reference/.
The cart-pole and the chain come from the examples.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import jax_diffmpc as dm
from examples.paper import problems as paper


@dataclass(frozen=True)
class Benchmark:
    """A batch of problems. `batched` has the parameters that differ between them."""

    name: str
    ocp: dm.OCP
    x0: np.ndarray
    batched: dict[str, np.ndarray]
    tol: float = 1e-8


def lqr(
    u_max: float = 1.0,
    language: Any = "casadi",
    *,
    batch: int = 128,
    horizon: int = 20,
    nx: int = 8,
    nu: int = 4,
) -> Benchmark:
    """A random linear system with bounded controls. All its matrices are parameters."""
    m = paper.LANGUAGES[language]
    rng = np.random.RandomState(42)
    spread = 0.2 * np.sqrt(8 / nx)  # keeps the eigenvalues alike at every size
    params = {
        "A": np.eye(nx) + spread * rng.randn(nx, nx),
        "B": rng.randn(nx, nu),
        "b": rng.randn(nx),
        "H": np.eye(nx + nu),
    }
    ocp = dm.OCP(
        horizon=horizon,
        nx=nx,
        nu=nu,
        params=params,
        dynamics=lambda x, u, p: p["A"] @ x + p["B"] @ u + p["b"],
        stage_cost=lambda x, u, p: m.quadratic(p["H"], m.join(x, u)),
        terminal_cost=lambda x, p: m.quadratic(p["H"][:nx, :nx], x),
        u_bounds=(-u_max, u_max),
        language=language,
    )
    return Benchmark(f"LQR, u_max = {u_max:g}", ocp, rng.randn(batch, nx), {}, tol=1e-7)


def cart_pole(language: Any = "casadi", *, batch: int = 128) -> Benchmark:
    x0, thetas = paper.cart_pole_sweep(batch)
    ocp = paper.cart_pole(language)
    return Benchmark("Cart-pole", ocp, np.tile(x0, (batch, 1)), {"theta": thetas})


def chain(masses: int = 3, language: Any = "casadi", *, batch: int = 128) -> Benchmark:
    ocp, x0 = paper.chain(masses, language), paper.chain_starts(masses, batch)
    return Benchmark(f"Chain of {masses} masses", ocp, x0, {})


PAPER: dict[str, Callable[..., Benchmark]] = {
    "lqr": functools.partial(lqr, 1.0),
    "loose_lqr": functools.partial(lqr, 1e4),
    "cart_pole": cart_pole,
    "chain": chain,
}
