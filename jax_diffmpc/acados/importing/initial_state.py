"""Which entries of the first state an acados problem gives, and how it bounds the others."""

import numpy as np

from jax_diffmpc.acados.conventions import is_empty
from jax_diffmpc.acados.importing.rows import Group, read_group
from jax_diffmpc.acados.importing.source import SourcePhase, unsupported, vector


def given_entries(source: SourcePhase) -> np.ndarray:
    """A boolean for each state. A hard bound whose sides are equal gives it."""
    given, group = np.zeros(source.padded_nx, dtype=bool), read_group(source, "bx_0")
    given[source.nx :] = True
    if group is None:
        return given
    is_soft, is_equal = _soft_rows(source, group), group.lower == group.upper
    # acados eliminates the rows in idxbxe_0 from its QPs, whatever else is said of them.
    eliminated = np.isin(np.arange(is_soft.size), vector(source.constraints, "idxbxe_0"))
    remedy = "while idxbxe_0, which constraints.x0 sets, fixes it. Take the row out of idxbxe_0"
    if (eliminated & ~is_equal).any():
        raise unsupported("constraints.lbx_0 and ubx_0", f"they leave a state free, {remedy}")
    if (eliminated & is_soft).any():
        raise unsupported("constraints.idxs_rev_0", f"it makes a state soft, {remedy}")
    given[group.variables] = is_equal & ~is_soft
    return given


def initial_rows(source: SourcePhase) -> Group | None:
    """The bounds of stage 0, without those that the call's `x0` stands for.

    A soft equality changes from call to call like `x0`, so its value is the parameter "x0".
    """
    if (group := read_group(source, "bx_0")) is None:
        return None
    assert group.variables is not None
    entries, is_given = group.variables.tolist(), given_entries(source)[group.variables]
    follows = (group.lower == group.upper) & ~is_given
    shift = np.where(follows, group.lower, 0.0)
    group = group._replace(
        lower=np.where(is_given, -np.inf, group.lower - shift),
        upper=np.where(is_given, np.inf, group.upper - shift),
        variables=None,
    )
    if not follows.any():
        return group
    source.params["x0"] = np.zeros(source.nx)
    source.params["x0"][entries] = shift
    return group._replace(function=lambda x, u, p: x[entries] - p["x0"][entries] * (follows * 1.0))


def typical_state(source: SourcePhase) -> np.ndarray:
    """The state nearest to zero within the bounds of the phase's first stage."""
    state, group = np.zeros(source.nx), read_group(source, "bx_0" if source.is_first else "bx")
    if group is not None:
        state[group.variables] = np.clip(0.0, group.lower, group.upper)
    return state


def _soft_rows(source: SourcePhase, group: Group) -> np.ndarray:
    owners = getattr(source.constraints, "idxs_rev_0", None)
    if is_empty(owners):
        return np.zeros(group.lower.size, dtype=bool)
    start = vector(source.constraints, "idxbu").size
    return vector(source.constraints, "idxs_rev_0")[start : start + group.lower.size] >= 0
