"""Solves and differentiates a random problem without the package.

It transcribes the problem to  min f(w)  with  g(w) = 0  and  h(w) <= 0,  where slacks and
collocation nodes are variables, and roots have closed forms. IPOPT finds the solution, Newton's
method polishes it, and a dense KKT solve differentiates it twice.
"""

import math

import casadi as ca
import jax
import numpy as np
import scipy.linalg
from numpy.polynomial import Legendre, Polynomial
from random_problems import evaluate, maths

CASADI = maths(ca)


class IrregularError(Exception):
    """The problem has no solution, or none whose derivative is well conditioned."""


def _column(entries):
    return ca.vertcat(ca.SX(0, 1), *entries)


def _symbols(value):
    return np.array([ca.SX.sym("t") for _ in range(value.size)], object).reshape(value.shape)


def _lagrange_basis(method, degree):
    """The nodes on [0, 1], with 0 first, and the polynomial of each."""
    roots = (
        (Legendre.basis(degree) - float(method == "radau") * Legendre.basis(degree - 1))
        .roots()
        .real
    )
    nodes = np.append(0, (roots + 1) / 2)
    basis = [Polynomial.fromroots(np.delete(nodes, j)) for j in range(degree + 1)]
    return nodes, [polynomial / polynomial(t) for polynomial, t in zip(basis, nodes, strict=True)]


class _Transcription:
    def __init__(self, case):
        self.tau, self.f = case.tau_min, ca.SX(0)
        self.w, self.g, self.lam, self.h, self.mu = [], [], [], [], []
        self.outputs = {}
        inputs = jax.tree.map(_symbols, case.inputs)
        self.theta = _column(s for leaf in jax.tree.leaves(inputs) for s in leaf.ravel())
        x = _column(inputs["x0"])
        self.previous = None if case.u_previous is None else _column(inputs["u_previous"])
        for index in range(len(case.phases)):
            x = self.phase(case, index, x, inputs)
        self.outputs["cost"] = [self.f]

    def variable(self, size):
        self.w.append(ca.SX.sym("w", size))
        return self.w[-1]

    def equality(self, value):
        self.g.append(value)
        self.lam.append(ca.SX.sym("lam", value.numel()))
        return self.lam[-1]

    def inequality(self, value):
        self.h.append(value)
        self.mu.append(ca.SX.sym("mu"))
        return self.mu[-1]

    def report(self, name, entries):
        self.outputs.setdefault(name, []).append(_column(entries))

    def free_parameters(self, index, phase, given):
        """The phase's parameters, with variables for the Free ones, and those variables."""
        params, variables = dict(given), []
        for name, bounds in phase.free.items():
            start = phase.values[name]
            variables.append(self.variable(start.size))
            values = (variables[-1] + start.ravel()).nonzeros()
            params[name] = np.array(values, object).reshape(start.shape)
            self.report((index, "free", name), values)
            self.add_rows((index, "free_bounds", name), bounds, values, None, 0, None)
        return params, _column(variables)

    def phase(self, case, index, start, inputs):
        phase = case.phases[index]
        params, chosen = self.free_parameters(index, phase, inputs["params"][index])
        x = self.variable(phase.nx)
        is_free = np.zeros(phase.nx, bool) if phase.free_x0 is None else phase.free_x0
        self.equality((start - x)[np.flatnonzero(~is_free).tolist(), 0])
        free_states = x[np.flatnonzero(is_free).tolist(), 0]
        if self.previous is not None and self.previous.numel() != phase.nu:
            self.previous = None
        for n in range(phase.horizon + (case.kind != "nlp")):
            p = {
                k: v.item() if isinstance(v, np.ndarray) and not v.ndim else v
                for k, v in phase.at(n, params).items()
            }
            last, given = n == phase.horizon, n == index == 0 and case.kind != "nlp"
            pinned = given and case.u0 is not None
            u = _column(inputs["u0"]) if pinned else self.variable(0 if last else phase.nu)
            free = _column([free_states, chosen, *([] if pinned else [u])]) if given else None
            v = x.nonzeros() + u.nonzeros()
            self.report((index, "x"), [x])
            self.report((index, "u"), [u])
            if n == 0:
                self.f += self.cost(phase.initial_cost, x.nonzeros(), p)
                self.add_constraints(index, phase, "initial_constraints", x.nonzeros(), p, n, None)
            if last or not phase.integral:
                self.f += self.cost(phase.terminal_cost if last else phase.stage_cost, v, p)
            states = free_states if given else None
            self.add_rows((index, "x_bounds"), phase.x_bounds, x.nonzeros(), p, n, states)
            self.add_rows((index, "u_bounds"), phase.u_bounds, u.nonzeros(), p, n, free)
            kind = "terminal_constraints" if last else "constraints"
            self.add_constraints(index, phase, kind, v, p, n, free)
            if not last and case.kind != "nlp":
                self.add_rates(index, phase, u, p, free)
                reached, x = self.step(phase, x, u, p), self.variable(phase.nx)
                self.report((index, "dynamics"), [self.equality(reached - x)])
        return _column(phase.transition(CASADI, x.nonzeros(), p)) if phase.transition else x

    def cost(self, cost, v, p):
        if cost is None:
            return 0
        r = _column(cost.fn(CASADI, v, p))
        if not cost.squares:
            return r
        size = r.numel()
        weight = _column(evaluate(CASADI, 1.0 if cost.weight is None else cost.weight, p, size))
        matrix = ca.diag(weight) if weight.numel() == size else ca.reshape(weight, size, size).T
        return r.T @ matrix @ r / 2

    def add_rates(self, index, phase, u, p, free):
        previous, self.previous = self.previous, u
        if previous is None:
            return self.add_rows((index, "rate_bounds"), None, u.nonzeros(), p, 0, free)
        rates = (u - previous).nonzeros()
        self.f += self.cost(phase.rate_cost, rates, p)
        return self.add_rows((index, "rate_bounds"), phase.rate_bounds, rates, p, 0, free)

    def add_constraints(self, index, phase, kind, v, p, stage, free):
        for i, rows in enumerate(getattr(phase, kind)):
            self.add_rows((index, kind, i), rows, rows.fn(CASADI, v, p), p, stage, free)

    def add_rows(self, name, rows, values, p, stage, free):
        """`free` has the only variables that can move, where the state is given."""
        if rows is None or not values or (rows.stages is not None and stage not in rows.stages):
            self.report(name, [0] * len(values))
            self.report((*name, "slack"), [0] * len(values))
            return

        def counts(gap):
            return rows.soft or free is None or ca.depends_on(gap, free)

        coefficients = (rows.lower, rows.upper, *(rows.soft or (0.0, 0.0)))
        columns = [evaluate(CASADI, c, p, len(values)) for c in coefficients]
        for value, lower, upper, l1, l2 in zip(values, *columns, strict=True):
            multiplier = slack = 0
            if not rows.soft and rows.lower is rows.upper:
                multiplier = self.equality(value - upper) if counts(value - upper) else 0
            else:
                for sign, bound in ((-1, lower), (1, upper)):
                    is_absent = isinstance(bound, float) and math.isinf(bound)
                    if not is_absent and counts(value - bound):
                        s = self.slack(l1, l2) if rows.soft else 0
                        multiplier += sign * self.inequality(sign * (value - bound) - s)
                        slack += s
            self.report(name, [multiplier])
            self.report((*name, "slack"), [slack])

    def slack(self, l1, l2):
        s = self.variable(1)
        self.f += l1 * s + l2 * s**2 / 2
        # A purely quadratic penalty keeps s >= 0 by itself, and the bound would be weakly active.
        if self.tau > 0 or not ca.SX(l1).is_zero():
            self.inequality(-s)
        return s

    def step(self, phase, x, u, p):
        """An integral is one more state, which starts each stage at zero."""

        def f(state):
            v = state.nonzeros()[: phase.nx] + u.nonzeros()
            running = [self.cost(phase.stage_cost, v, p)] if phase.integral else []
            return _column(phase.dynamics(CASADI, v, p) + running)

        if phase.method == "map":
            return f(x)
        h = evaluate(CASADI, phase.dt, p, 1)[0] / phase.steps
        x = ca.vertcat(x, ca.SX.zeros(int(phase.integral)))
        for _ in range(phase.steps):
            if phase.method == "euler":
                x = x + h * f(x)
            elif phase.method == "rk4":
                k = [f(x)]
                for share in (0.5, 0.5, 1):
                    k.append(f(x + share * h * k[-1]))
                x = x + h * (k[0] + 2 * k[1] + 2 * k[2] + k[3]) / 6
            else:
                nodes, basis = _lagrange_basis(phase.method, phase.degree)
                points = ca.horzcat(x, *(self.variable(x.numel()) for _ in nodes[1:]))
                for j, t in enumerate(nodes[1:], 1):
                    self.equality(
                        points @ ca.DM([b.deriv()(t) for b in basis]) - h * f(points[:, j])
                    )
                x = points @ ca.DM([b(1.0) for b in basis])
        self.f += ca.sum1(x[phase.nx :, 0])
        return x[: phase.nx, 0]


def _require(condition, reason):
    if not condition:
        raise IrregularError(reason)


def _ipopt(problem, theta, equalities, tau):
    options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "max_iter": 100}
    if tau > 0:  # IPOPT need only come near enough for the polish
        options |= {"mu_target": tau, "mu_init": tau, "tol": 1e-6, "kappa_d": 0}
    solver = ca.nlpsol("oracle", "ipopt", problem, {"ipopt": options, "print_time": False})
    lower = np.where(np.arange(problem["g"].numel()) < equalities, 0, -np.inf)
    result = solver(p=theta, lbg=lower, ubg=0)
    _require(solver.stats()["success"], "IPOPT failed")
    return (result[name].full().ravel() for name in ("x", "lam_g", "g"))


def direction(size):
    return np.cos(np.arange(size) ** 2)


def solve(case):
    """For each output's name: its flat values, their Jacobian in the flat inputs, and the change of
    that Jacobian along `direction`.
    """
    t = _Transcription(case)
    w, g, lam, h, mu = map(_column, (t.w, t.g, t.lam, t.h, t.mu))
    theta = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(case.inputs)])
    n, m = w.numel(), g.numel()
    _require(m <= n, "too many equalities")
    problem = {"x": w, "p": t.theta, "f": t.f, "g": ca.densify(ca.vertcat(g, h))}
    primal, dual, rows = _ipopt(problem, theta, m, t.tau)

    active = dual[m:] > -rows[m:]
    if t.tau > 0:
        complementarity = mu * h + t.tau
    else:
        complementarity = _column(h[i] if on else mu[i] for i, on in enumerate(active))
    unknowns = ca.vertcat(w, lam, mu)
    lagrangian = t.f + ca.dot(lam, g) + ca.dot(mu, h)
    kkt = ca.vertcat(ca.gradient(lagrangian, w), g, complementarity)
    newton = ca.Function("newton", [unknowns, t.theta], [kkt, ca.jacobian(kkt, unknowns), h])
    point = np.concatenate([primal, dual])
    for _ in range(6):
        residual, matrix, gaps = (value.full() for value in newton(point, theta))
        point = point - np.linalg.lstsq(matrix, residual.ravel())[0]
    _require(np.abs(residual).max() < 1e-11, "Newton's method failed")
    _require(np.linalg.cond(matrix) < 1e7, "nearly dependent rows")
    margins = np.array([point[n + m :], -gaps.ravel()])
    _require(margins.min(initial=0) > -1e-12, "wrong active set")
    _require(margins.max(0).min(initial=1) > 1e-3, "a weakly active row")
    _require(np.abs(point).max() < 1e3, "huge multipliers")
    tangents = scipy.linalg.null_space(matrix[n : n + m, :n]) if m else np.eye(n)
    curvature = np.linalg.eigvalsh(tangents.T @ matrix[:n, :n] @ tangents)
    _require(curvature.min(initial=0) > -1e-9, "not convex, so there may be other minima")

    columns = [_column(entries) for entries in t.outputs.values()]
    out = ca.vertcat(*columns)
    both = ca.vertcat(unknowns, t.theta)
    move = ca.SX.sym("move", both.numel())
    parts = [ca.jacobian(y, both) for x in (out, kkt) for y in (x, ca.jtimes(x, both, move))]
    read = ca.Function("read", [both, move], [out, *parts])

    def at(move):
        return [value.full() for value in read(np.r_[point, theta], move)]

    forcing = at(np.zeros(both.numel()))[3][:, point.size :]
    moves = np.vstack([-np.linalg.solve(matrix, forcing), np.eye(theta.size)])
    values, slopes, curvature, _, of_kkt = at(moves @ direction(theta.size))
    second = curvature @ moves - slopes[:, : point.size] @ np.linalg.solve(matrix, of_kkt @ moves)
    cuts = np.cumsum([column.numel() for column in columns])[:-1]
    results = (np.split(x, cuts) for x in (values.ravel(), slopes @ moves, second))
    return dict(zip(t.outputs, zip(*results, strict=True), strict=True))
