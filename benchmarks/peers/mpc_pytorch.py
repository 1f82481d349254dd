"""The bounded LQR in mpc.pytorch, which PyPI calls `mpc`."""

import warnings

import numpy as np
import torch
from mpc import mpc

from benchmarks.harness.report import silence
from benchmarks.problems import Benchmark

MAX_ITER = 50


class Layer:
    def __init__(self, benchmark: Benchmark) -> None:
        torch.set_num_threads(1)
        # It uses several deprecated parts of torch, and each call would say so.
        warnings.filterwarnings("ignore", ".*deprecated", UserWarning)
        self._ocp, self._x0 = benchmark.ocp, torch.tensor(benchmark.x0)
        lower, upper = map(float, self._ocp.u_bounds)
        # Its last stage has a control too, which H, being diagonal, leaves at zero.
        self._solver = mpc.MPC(
            self._ocp.nx,
            self._ocp.nu,
            self._ocp.horizon + 1,
            u_lower=lower,
            u_upper=upper,
            lqr_iter=MAX_ITER,
            eps=benchmark.tol,
            n_batch=len(self._x0),
            exit_unconverged=False,
            detach_unconverged=False,
        )

    def _first_controls(self, gradient: bool) -> tuple[torch.Tensor, dict[str, torch.Tensor]]:
        p = {k: torch.tensor(v, requires_grad=gradient) for k, v in self._ocp.params.items()}
        each = self._ocp.horizon, len(self._x0)
        dynamics = mpc.LinDx(
            torch.hstack([p["A"], p["B"]]).expand(*each, -1, -1), p["b"].expand(*each, -1)
        )
        cost = mpc.QuadCost(p["H"] + p["H"].T, p["H"].new_zeros(len(p["H"])))
        with silence():
            return self._solver(self._x0, cost, dynamics)[1][0], p

    def solve(self) -> np.ndarray:
        return self._first_controls(gradient=False)[0].detach().numpy()

    def solve_and_gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """u_0, and the batch's gradient in b. Those in the other parameters are computed too."""
        u0, p = self._first_controls(gradient=True)
        u0.sum().backward()
        return u0.detach().numpy(), p["b"].grad.numpy()
