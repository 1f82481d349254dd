"""Any benchmark in acados, in whichever of four standard configurations suits it."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax_diffmpc as dm
from benchmarks.harness.cache import cached
from benchmarks.harness.outcome import Outcome
from benchmarks.peers.acados import MAX_ITER, Acados, at_its_best, set_limits, version
from benchmarks.problems import Benchmark
from jax_diffmpc.acados import stage_values, to_ocp


class Configuration(NamedTuple):
    name: str
    exact: bool
    globalization: str


CONFIGURATIONS = (
    Configuration("GN, full", False, "FIXED_STEP"),
    Configuration("GN, merit", False, "MERIT_BACKTRACKING"),
    Configuration("exact, full", True, "FIXED_STEP"),
    Configuration("exact, merit", True, "MERIT_BACKTRACKING"),
)
LEGEND = (
    "GN is Gauss-Newton, or for a plain cost its own Hessian with mirrored eigenvalues; exact is "
    "the Lagrangian's Hessian, mirrored. Full is full steps; merit is backtracking on the merit "
    "function."
)


def configured(
    benchmark: Benchmark, configuration: Configuration, *, tuned: bool = False
) -> Acados:
    # Only PerStage parameters can be changed once acados's code is compiled.
    params = {key: dm.PerStage(value) for key, value in benchmark.ocp.params.items()}
    problem = replace(benchmark.ocp, params=params)
    state = functools.partial(_statement, problem, benchmark.tol, configuration)
    if tuned:
        return at_its_best(state, benchmark, stage_values(problem))
    return Acados(state(), benchmark, stage_values(problem))


def _statement(problem: dm.OCP, tol: float, configuration: Configuration) -> Any:
    ocp = to_ocp(problem, varying=True)
    options = ocp.solver_options
    set_limits(options, tol)
    options.globalization = configuration.globalization
    if configuration.exact or options.hessian_approx == "EXACT":
        options.hessian_approx, options.regularize_method = "EXACT", "MIRROR"
        options.exact_hess_cost = 1
        options.exact_hess_dyn = options.exact_hess_constr = int(configuration.exact)
    return ocp


def best(benchmark: Benchmark) -> tuple[Configuration, Outcome]:
    """The first configuration with the most successes."""
    outcomes = {}
    for configuration in CONFIGURATIONS:
        outcomes[configuration] = cached(
            "acados",
            (version(), MAX_ITER, configuration),
            benchmark,
            lambda configuration=configuration: configured(benchmark, configuration).outcome(),
        )
        if outcomes[configuration].success.all():
            break
    return max(outcomes.items(), key=lambda item: item[1].success.sum())
