"""Remedies for what is refused inside another library, whose code the user cannot change."""

import enum

from jax_diffmpc.translation.provenance import Provenance


class Cause(enum.Enum):
    LOOP = enum.auto()  # Its length is traced.
    NO_RULE = enum.auto()
    RANDOM = enum.auto()
    STOP = enum.auto()


_MJX_SOLVER = (
    'Give the model <option iterations="1" ls_iterations="4"/>: MJX then takes one step of its '
    "constraint solver, with no loop, so active limits and contacts are approximate. Or leave them "
    'out with <option><flag constraint="disable"/></option>, and state limits as `x_bounds`.'
)
_DIFFRAX_STEPS = (
    "Use an explicit solver such as `Tsit5`, with no `event`, and `ConstantStepSize` or `StepTo` "
    "with constant times. If the start t0 or the length dt is traced, integrate over s from 0 to 1 "
    "and rescale time in the vector field: `dt * f(t0 + dt * s, y, args)`."
)
_DIFFRAX_IMPLICIT = (
    "Diffrax's implicit solvers iterate until they converge. For a stiff model, give the vector "
    "field to `dm.collocation`. Otherwise use an explicit solver such as `Tsit5`."
)
_ITERATIVE = (
    "Optimistix iterates until it converges. Use `dm.root`, or take a fixed number of Newton steps "
    "as the `solve` of `lax.custom_root`."
)
_LINEAX = "Use `jnp.linalg.solve` in place of Lineax."
_SPLINE = 'For values that depend on x or u, use a local method, such as "cubic".'
_GYMNAX_RESET = "`env.step` resets the episode at random. Call `env.step_env`."
_GYMNAX_NOISE = (
    "This environment's step is random. Write the step without the draw, and pass any noise in "
    "`params`."
)


def library_remedy(cause: Cause | None, provenance: Provenance) -> str | None:
    # The others build their loops and calls out of Equinox's.
    libraries = [package for package in provenance.libraries if package != "equinox"]
    if cause is None or not libraries:
        return None
    innermost = libraries[0]
    if cause is Cause.RANDOM:
        draws = any(function.endswith("step_env") for _, function in provenance.calls)
        return None if innermost != "gymnax" else _GYMNAX_NOISE if draws else _GYMNAX_RESET
    if innermost == "mujoco":
        solving = cause is Cause.LOOP and ("mujoco", "solve") in provenance.calls
        return _MJX_SOLVER if solving else None
    if innermost == "diffrax":
        return _DIFFRAX_STEPS
    if innermost in ("interpax", "lineax") and "interpax" in libraries:
        return _SPLINE if cause is Cause.NO_RULE else None
    if innermost in ("lineax", "optimistix"):
        if "diffrax" in libraries:
            return _DIFFRAX_IMPLICIT
        return _ITERATIVE if "optimistix" in libraries else _LINEAX
    return None
