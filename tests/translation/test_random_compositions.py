"""Random compositions under `vmap`, against JAX.

All axes have one length, so that no shape gives a mixed-up axis away, and most entries are zeros,
ties and knots. JAX_DIFFMPC_SEEDS sets how many: "500" runs the first 500, "100:200" that range.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import special
from translation_helpers import assert_matches_jax

SEEDS = range(*map(int, os.environ.get("JAX_DIFFMPC_SEEDS", "14").split(":")))
KNOTS = np.array([-1.0, 0.0, 0.5, 1.0, 2.0])


def cubic_root(a):
    def cardano(*_):
        return 2 / 3**0.5 * jnp.sinh(jnp.arcsinh(1.5 * 3**0.5 * a) / 3)

    return lax.custom_root(lambda y: y**3 + y - a, a, cardano, lambda g, y: y / g(jnp.ones_like(y)))


def mixed(a, b):
    return jnp.eye(a.size) * (1 + a @ a + b @ b) + jnp.outer(a, b)


# Each takes two arrays of one shape, and returns a third.
ELEMENT_WISE = {
    "interp": lambda a, b: jnp.interp(a, KNOTS, np.cos(3 * KNOTS)) * b,
    "left": lambda a, b: jnp.searchsorted(KNOTS, a) + b,
    "right": lambda a, b: jnp.searchsorted(KNOTS, a, "right") - b,
    "signbit": lambda a, b: jnp.signbit(a - 0.25) + b,
    "sinc": lambda a, b: jnp.sinc(a) * b,
    "hypot": lambda a, b: jnp.hypot(a, 3 + b**2 + a**2),
    "xlogy": lambda a, b: special.xlogy(a, 2 + b**2),
    "xlog1py": lambda a, b: special.xlog1py(a, 1 + b**2),
    "fresnel": lambda a, b: special.fresnel(a)[1] + special.fresnel(b)[0],
    "dawsn": lambda a, b: special.dawsn(a) - b,
    "ndtr": lambda a, b: special.ndtr(a) * b,
    "logaddexp": jnp.logaddexp,
    "relu": lambda a, b: nn.relu(a) + nn.softplus(b),
    "maximum": lambda a, b: jnp.maximum(a, 0.5) + jnp.abs(b),
    "root": lambda a, b: cubic_root(a - b),
}
if not hasattr(special, "dawsn"):  # in older versions of JAX
    del ELEMENT_WISE["dawsn"]
ON_VECTORS = {
    "softmax": lambda a, b: nn.softmax(a) + nn.log_softmax(b),
    "logsumexp": lambda a, b: nn.logsumexp(a, b=1 + b**2) * b,
    "product": lambda a, b: np.triu(np.ones((a.size, a.size))) @ a / 2 + b[::-1],
    "solve": lambda a, b: jnp.linalg.solve(mixed(a, b), b),
    "det": lambda a, b: jnp.linalg.det(jnp.diag(jnp.r_[a[:2], b[:2]])[::-1].at[0, 0].add(1)) + a,
    "cond": lambda a, b: lax.cond(a[0] > 0.25, lambda: nn.softmax(a) * b, lambda: jnp.sin(b)),
    "switch": lambda a, b: lax.switch((4 * a[0] + 0.3).astype(int), [jnp.sin, jnp.cos, jnp.abs], b),
    "own table": lambda a, b: jnp.interp(a, KNOTS[: a.size] + b[0], b),
    "scan": lambda a, b: lax.scan(lambda c, y: (special.xlogy(y, 2 + c**2), c), b[0], a)[1],
    "look-up": lambda a, b: b[jnp.searchsorted(KNOTS[1 : a.size], a)],
}
# JAX's `det` has no second derivative at a singular matrix, so a sum of products stands for it.
REFERENCES = {"det": lambda a, b: a[0] * a[1] * b[0] * b[1] + a}


def draw(rng, rank, depth, names):
    """A random function of two arrays of some rank, and the same one from `REFERENCES`."""
    kind = rng.choice(["vmap", "chain", "wrap", "leaf"], p=[0.5, 0.25, 0.15, 0.1])
    if depth == 0 or kind == "leaf" or (kind == "vmap" and rank == 1):
        table = ELEMENT_WISE | ON_VECTORS if rank == 1 else ELEMENT_WISE
        names.append(name := str(rng.choice(list(table))))
        return table[name], REFERENCES.get(name, table[name])
    if kind == "vmap":
        axes, out = rng.integers(rank, size=2).tolist(), int(rng.integers(rank))
        shared = rng.choice([0, 1, None, None, None])
        names.append(f"vmap({axes}, {out}, shared={shared})")

        def batched(fn):
            def call(*args):
                args = [x[0] if i == shared else x for i, x in enumerate(args)]
                in_axes = [None if i == shared else axis for i, axis in enumerate(axes)]
                return jax.vmap(fn, in_axes, out)(*args)

            return call

        return tuple(map(batched, draw(rng, rank - 1, depth, names)))
    if kind == "wrap":
        wrapper = rng.choice([jax.jit, jax.checkpoint])
        names.append(wrapper.__name__)
        return tuple(map(wrapper, draw(rng, rank, depth - 1, names)))
    pairs = zip(*(draw(rng, rank, depth - 1, names) for _ in range(2)), strict=True)
    # The second sees special points in b. Rounding would move a computed value off a kink.
    return tuple(lambda a, b, f=f, g=g: g(b, a) * jnp.tanh(f(a, b)) for f, g in pairs)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_composition_matches_jax(seed):
    rng, names = np.random.default_rng(seed), []
    shape = (2, 2, 2) if rng.random() < 0.4 else (3, 3)
    fn, reference = draw(rng, len(shape), 2, names)
    print(shape, *names)
    size = 2 * np.prod(shape)
    points = [np.zeros(size), *rng.choice([0, 0, *KNOTS], (4, size)), *rng.normal(size=(2, size))]
    assert_matches_jax(
        lambda x: fn(*x.reshape(2, *shape)),
        points,
        same_as=lambda x: reference(*x.reshape(2, *shape)),
        rtol=1e-8,
        atol=1e-9,
    )
