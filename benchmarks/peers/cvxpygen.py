"""The bounded LQR as C code that CVXPYgen generates around OSQP."""

import contextlib
import importlib
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import cvxpy as cp
import numpy as np
from cvxpygen import cpg

from benchmarks.harness.report import silence
from benchmarks.problems import Benchmark

MAX_ITER = 10_000


class Layer:
    """H is a constant here: CVXPY cannot differentiate a quadratic form in its matrix."""

    def __init__(self, benchmark: Benchmark) -> None:
        ocp, self._starts, self._tol = benchmark.ocp, benchmark.x0, benchmark.tol
        x = cp.Variable((ocp.nx, ocp.horizon + 1), name="x")
        self._u = u = cp.Variable((ocp.nu, ocp.horizon), name="u")
        self._x0 = cp.Parameter(ocp.nx, name="x0", value=benchmark.x0[0])
        p = {k: cp.Parameter(ocp.params[k].shape, name=k, value=ocp.params[k]) for k in "ABb"}
        root = np.linalg.cholesky(ocp.params["H"]).T
        cost = cp.sum_squares(root @ cp.vstack([x[:, :-1], u]))
        cost += cp.sum_squares(root[: ocp.nx, : ocp.nx] @ x[:, -1])
        constraints = [x[:, 0] == self._x0, u >= ocp.u_bounds[0], u <= ocp.u_bounds[1]]
        constraints.append(x[:, 1:] == p["A"] @ x[:, :-1] + p["B"] @ u + p["b"][:, None])
        self._problem = cp.Problem(cp.Minimize(cost), constraints)

        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), silence():
            name = f"lqr_{Path(folder).name}"  # Python loads an extension of one name only once
            sys.path.append(folder)
            cpg.generate_code(self._problem, name, solver="OSQP", prefix=name, gradient=True)
            self._code = importlib.import_module(f"{name}.cpg_solver")
            sys.path.remove(folder)

    def _solve_each(self) -> Iterator[np.ndarray]:
        settings = {"eps_abs": self._tol, "eps_rel": self._tol, "max_iter": MAX_ITER}
        for index, x0 in enumerate(self._starts):
            self._x0.value = x0
            changed = ["x0"] if index else None  # so it factorises once a batch
            self._code.cpg_solve(self._problem, changed, warm_start=False, **settings)
            yield self._u.value[:, 0]

    def solve(self) -> np.ndarray:
        return np.array(list(self._solve_each()))

    def solve_and_gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """u_0, and the batch's gradient in b. Those in A and B are computed too."""
        for variable in self._problem.variables():
            variable.gradient = np.zeros(variable.shape)
        self._u.gradient[:, 0] = 1
        controls, gradients = [], []
        for u0 in self._solve_each():
            self._code.cpg_gradient(self._problem)
            controls.append(u0)
            gradients.append(self._problem.param_dict["b"].gradient)
        return np.array(controls), np.sum(gradients, axis=0)
