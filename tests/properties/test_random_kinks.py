"""Random convex kinks in a nonlinear problem, against IPOPT on the problem's epigraph form.

Each kink is the largest of a few smooth pieces, which the oracle gets in place of the kink.
"""

import os
from types import SimpleNamespace

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_jacobian, assert_near, assert_solved

import jax_diffmpc as dm

SEEDS = range(*map(int, os.environ.get("JAX_DIFFMPC_SEEDS", "16").split(":")))
HORIZON, NX, NU = 6, 2, 2
KNOTS = np.array([-50, -0.5, 0.1, 0.4, 50])
SLOPES = np.array([-1, -0.2, 0.5, 1.5])
HEIGHTS = np.r_[50, 50 + np.cumsum(SLOPES * np.diff(KNOTS))]

LANGUAGES = {
    "jax": SimpleNamespace(
        sin=jnp.sin,
        join=lambda *entries: jnp.array(entries),
        abs=jnp.abs,
        hinge=jax.nn.relu,
        largest=jnp.max,
        one_norm=lambda v: jnp.linalg.norm(v, 1),
        infinity_norm=lambda v: jnp.linalg.norm(v, np.inf),
        table=lambda s: jnp.interp(s, KNOTS, HEIGHTS),
        choose=jnp.where,
    ),
    "casadi": SimpleNamespace(
        sin=ca.sin,
        join=ca.vertcat,
        abs=ca.fabs,
        hinge=lambda s: ca.fmax(s, 0),
        largest=ca.mmax,
        one_norm=ca.norm_1,
        infinity_norm=ca.norm_inf,
        table=lambda s: ca.pw_lin(s, ca.DM(KNOTS), ca.DM(HEIGHTS)),
        choose=ca.if_else,
    ),
}
# From three smooth terms to a kink as it is written, and to its pieces.
KINDS = [
    (lambda m, a, b, c: m.abs(a), lambda a, b, c: [a, -a]),
    (lambda m, a, b, c: m.hinge(a), lambda a, b, c: [a, 0]),
    (lambda m, a, b, c: m.hinge(m.abs(a) - 0.2), lambda a, b, c: [a - 0.2, -a - 0.2, 0]),
    (lambda m, a, b, c: m.largest(m.join(a, b, c)), lambda a, b, c: [a, b, c]),
    (lambda m, a, b, c: m.one_norm(m.join(a, b)), lambda a, b, c: [a + b, a - b, b - a, -a - b]),
    (lambda m, a, b, c: m.infinity_norm(m.join(a, b)), lambda a, b, c: [a, b, -a, -b]),
    (lambda m, a, b, c: m.choose(a < b, b, a), lambda a, b, c: [a, b]),
    (
        lambda m, a, b, c: m.table(a),
        lambda a, b, c: [h + s * (a - k) for h, s, k in zip(HEIGHTS, SLOPES, KNOTS, strict=False)],
    ),
]


class Case:
    """Two kinks in the cost, weighed by p[0] and p[1], and one that is at most p[2]."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.kinds = [KINDS[seed % len(KINDS)], *(KINDS[k] for k in rng.choice(len(KINDS), 2))]
        self.slopes = rng.normal(size=(3, 3, NX + NU)) * np.repeat([0.2, 1], [NX, NU])
        self.offsets = rng.normal(size=(3, 3)) * 0.1
        self.steering, self.x0 = rng.normal(size=(NX, NU)), rng.uniform(-1, 1, NX)
        self.p = np.r_[rng.uniform(0.1, 1, 2), 0.0]
        self.p[2] = 0.3 + max(self.kinds[2][1](*self.terms(2, self.x0, np.zeros(NU))))

    def terms(self, index, x, u):
        z = [x[0], x[1], u[0], u[1]]
        rows = zip(self.slopes[index].tolist(), self.offsets[index].tolist(), strict=True)
        return [sum((s * v for s, v in zip(row, z, strict=True)), offset) for row, offset in rows]

    def step(self, m, x, u):
        return x + 0.2 * (m.join(x[1], -m.sin(x[0])) + self.steering @ u)

    def smooth_cost(self, x, u):
        return x[0] ** 2 + x[1] ** 2 + 0.2 * (u[0] ** 2 + u[1] ** 2)

    def ocp(self, language):
        m = LANGUAGES[language]

        def kink(index, x, u):
            return self.kinds[index][0](m, *self.terms(index, x, u))

        def cost(x, u, p):
            return self.smooth_cost(x, u) + p[0] * kink(0, x, u) + p[1] * kink(1, x, u)

        return dm.OCP(
            horizon=HORIZON,
            nx=NX,
            nu=NU,
            params=self.p,
            dynamics=lambda x, u, p: self.step(m, x, u),
            stage_cost=cost,
            constraints=[dm.Constraint(lambda x, u, p: kink(2, x, u) - p[2], upper=0)],
            language=language,
        )

    def oracle(self):
        """From p to the controls, and their cost."""
        u, tops, p = ca.SX.sym("u", NU, HORIZON), ca.SX.sym("top", 2, HORIZON), ca.SX.sym("p", 3)
        x, cost, rows = ca.SX(self.x0), 0, []
        for k in range(HORIZON):
            cost += self.smooth_cost(x, u[:, k]) + ca.dot(p[:2], tops[:, k])
            for index, top in enumerate([tops[0, k], tops[1, k], p[2]]):
                pieces = self.kinds[index][1](*self.terms(index, x, u[:, k]))
                rows += [piece - top for piece in pieces]
            x = self.step(LANGUAGES["casadi"], x, u[:, k])
        nlp = {"x": ca.veccat(u, tops), "p": p, "f": cost, "g": ca.vertcat(*rows)}
        options = {"print_level": 0, "sb": "yes", "tol": 1e-13, "bound_relax_factor": 0}
        solver = ca.nlpsol("oracle", "ipopt", nlp, {"print_time": False, "ipopt": options})

        def solve(p):
            found = solver(p=p, ubg=0)
            assert solver.stats()["success"]
            return np.r_[found["x"].full().ravel()[: u.numel()], float(found["f"])]

        return solve


@pytest.mark.parametrize("seed", SEEDS)
def test_solutions_and_derivatives(seed):
    case = Case(seed)
    language, qp_solver = list(LANGUAGES)[seed // len(KINDS) % 2], ["simd", "hpipm"][seed % 3 == 0]
    mpc, oracle = dm.MPC(case.ocp(language), qp_solver=qp_solver), case.oracle()

    def ours(p):
        solution = mpc(case.x0, p)
        return jnp.append(solution.u, solution.cost)

    assert_solved(mpc(case.x0))
    assert_near(ours(case.p), oracle(case.p))
    steps = 1e-5 * np.eye(3)
    slopes = np.array([(oracle(case.p + step) - oracle(case.p - step)) / 2e-5 for step in steps])
    assert_jacobian(ours, case.p, slopes.T, 1e-4)
