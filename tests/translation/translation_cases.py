"""Functions of a vector of six numbers, which between them reach every translation rule."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
from jax import lax, nn
from jax.ad_checkpoint import checkpoint_name

SIZE = 6
_rng = np.random.default_rng(0)
TABLE = np.array([-1.5, -0.4, 0.0, 0.3, 1.2])
WEIGHTS = _rng.normal(size=(4, SIZE))
MIXER = _rng.normal(size=(48, SIZE))


def array(x, *shape):
    """An array of distinct entries that all depend on x."""
    return (MIXER[: int(np.prod(shape))] @ x).reshape(shape)


def definite(x, n=3):
    a = array(x, n, n)
    return a @ a.T + jnp.eye(n)


def index(x):
    """A traced index in 0..5."""
    return jnp.argmax(x)


def each(*functions):
    return lambda x: [fn(x) for fn in functions]


@jax.custom_jvp
def cube(x):
    return x**3


cube.defjvp(lambda primals, tangents: (cube(*primals), 3 * primals[0] ** 2 * tangents[0]))


@jax.custom_vjp
def sine(x):
    return jnp.sin(x)


sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (g * jnp.cos(x),))


def scans(x):
    def step(carry, row):
        return jnp.sin(carry) * row[0] + x[0], (carry * row[1], 1.0)

    rows = x.reshape(3, 2)
    return (
        lax.scan(step, x[1], rows),
        lax.scan(step, x[1], rows, reverse=True),
        lax.scan(step, x[1], rows[:0]),
        jax.grad(lambda c: lax.scan(step, c, rows)[0])(x[2]),
    )


def triangular_solves(x):
    a, b = array(x, 2, 3, 3) + 5 * jnp.eye(3)[None], array(x**2, 2, 3, 3)
    options = [(1, 1, 0, 0), (1, 0, 1, 1), (0, 1, 0, 0), (0, 1, 1, 0), (1, 0, 0, 0)]
    names = ("left_side", "lower", "transpose_a", "unit_diagonal")
    return [
        lax.linalg.triangular_solve(a, b, **dict(zip(names, map(bool, flags), strict=True)))
        for flags in options
    ]


def convolutions(x):
    image, kernel = array(x, 2, 3, 4, 2), array(jnp.sin(x), 2, 2, 1, 4)
    layout = ("NHWC", "HWIO", "NHWC")
    return (
        jnp.convolve(x, x[:3], mode="same"),
        lax.conv_general_dilated(
            image, kernel, (1, 2), ((1, 0), (-1, 1)), (2, 1), (1, 2), layout, feature_group_count=2
        ),
        lax.conv_general_dilated(
            image[..., :1], kernel, (1, 1), "VALID", None, None, layout, batch_group_count=2
        ),
    )


def newer_primitives(x):
    y = jnp.tanh(x)
    unary = "acospi asinpi atanpi cospi sinpi tanpi exp2m1 log2p1 one_minus_square".split()
    results = [getattr(lax, name)(y / 3) for name in unary if hasattr(lax, name)]
    results += [getattr(lax, name)(x, y, x) for name in ("fma", "fmuladd") if hasattr(lax, name)]
    return [*results, lax.atan2pi(x, y + 2) if hasattr(lax, "atan2pi") else x]


CASES = {
    # Element-wise.
    "arithmetic": lambda x: (x + 1, x - x[0], -x * x[::-1], x / (2 + x**2), jnp.square(x), x**-2),
    "trigonometric": each(jnp.sin, jnp.cos, jnp.tan, jnp.arctan, jnp.sinc),
    "inverse trigonometric": lambda x: each(jnp.arcsin, jnp.arccos, jnp.arctanh)(jnp.tanh(x)),
    "hyperbolic": each(jnp.sinh, jnp.cosh, jnp.arcsinh, lambda x: jnp.arccosh(2 + x**2)),
    "exponential": each(jnp.exp, jnp.exp2, jnp.expm1),
    "logarithms": lambda x: each(jnp.log, jnp.log2, jnp.log10, jnp.log1p)(1 + x**2),
    "roots": lambda x: (jnp.sqrt(1 + x**2), lax.rsqrt(1 + x**2), jnp.cbrt(x)),
    "powers": lambda x: ((1 + x**2) ** x[::-1], 2.5**x, jnp.abs(x) ** 2.5, x ** jnp.arange(6)),
    "two arguments": lambda x: [f(x, x[::-1]) for f in (jnp.arctan2, jnp.hypot, jnp.copysign)],
    "error function": each(jsp.special.erf, jsp.special.erfc, lambda x: lax.erf_inv(jnp.tanh(x))),
    "normal distribution": each(jsp.stats.norm.cdf, jsp.stats.norm.pdf),
    "xlogy": lambda x: (jsp.special.xlogy(x, 1 + x**2), jsp.special.xlog1py(x, x[0] ** 2)),
    "rounding": lambda x: x * sum(each(jnp.floor, jnp.ceil, jnp.round, lax.round, jnp.sign)(3 * x)),
    "remainders": lambda x: (x % 0.7, jnp.fmod(5 * x, x[::-1]), x // 0.3),
    "kinks": lambda x: (jnp.abs(x), jnp.maximum(x, x[0] / 2), jnp.clip(x, -0.5, 0.5)),
    "clamp": lambda x: lax.clamp(-0.5, x, 1 + x[::-1] ** 2),
    "comparisons": lambda x: (x < 0, x <= x[0], x > 0.3, x >= x[1], x == x[2], x != x[3]),
    "logic": lambda x: ((x > 0) & (x < 1), (x > 1) | ~(x > 0), (x > 0) ^ (x > 1), jnp.isfinite(x)),
    "casts": lambda x: ((4 * x).astype(int) // 3, (4 * x).astype(int) % 3, x.astype(bool)),
    "select": lambda x: (jnp.where(x > 0, x**2, x), lax.select_n(index(x) % 3, x, x**2, -x)),
    "polynomial": lambda x: jnp.polyval(x[:3], x),
    "newer primitives": newer_primitives,
    "rectifiers": each(nn.relu, nn.relu6, nn.leaky_relu, nn.elu, nn.celu, nn.selu, nn.hard_tanh),
    "smooth activations": each(nn.sigmoid, nn.softplus, nn.silu, nn.mish, nn.log_sigmoid),
    "more activations": each(nn.gelu, lambda x: nn.gelu(x, False), nn.soft_sign, nn.squareplus),
    "softmax": each(nn.softmax, nn.log_softmax, nn.logsumexp, nn.standardize),
    # Shapes and indices.
    "reshaping": lambda x: (array(x, 2, 3, 2).transpose(2, 0, 1), x.reshape(2, 3, order="F")),
    "joining": lambda x: (jnp.stack([x, x**2], 1), jnp.r_[x, 1.0, x[:0]], jnp.tile(x, (2, 2))),
    "splitting": lambda x: (jnp.split(x, [1, 4]), jnp.unstack(x.reshape(2, 3), axis=1)),
    "slicing": lambda x: (x[1::2], x[::-1], x[None, -1], jnp.roll(x, 2), jnp.diff(x), x[3:3]),
    "padding": lambda x: (jnp.pad(x, 2), lax.pad(x.reshape(2, 3), x[0], [(1, 0, 1), (-1, 2, 2)])),
    "diagonals": lambda x: (jnp.diag(x), jnp.diag(array(x, 3, 3)), jnp.tril(array(x, 3, 3))),
    "identities": lambda x: (
        jnp.copy(x),
        jax.device_put(x),
        checkpoint_name(x, "x"),
        lax.optimization_barrier(x),
    ),
    "constant gather": lambda x: (
        x[np.array([4, -1, 0, 0])],
        array(x, 3, 4)[np.array([0, 2]), 1:3],
        array(x, 3, 2, 4)[np.array([[0], [2]]), :, np.array([1, 3])],
        x.at[np.array([1, 9])].get(mode="fill", fill_value=7.0),
        x[TABLE.repeat(2)[:6] < 0],
    ),
    "traced gather": lambda x: (
        x[index(x)],
        array(x, 3, 6)[1, jnp.argsort(x)[:2]],
        array(x, 6, 2, 3)[jnp.argsort(x)[:2], :, jnp.argsort(x[:3])[:2]],
        jnp.take_along_axis(array(x, 2, 3), jnp.argsort(x.reshape(2, 3)), 1),
        x.at[jnp.argsort(x) + 2].get(mode="fill", fill_value=7.0),
        x.at[jnp.argsort(x) + 2].get(mode="clip"),
    ),
    "constant scatter": lambda x: (
        x.at[1].set(x[0] ** 2),
        jnp.zeros(3).at[np.array([0, 2, 0, 7])].add(x[:4]),
        x.at[1:3].multiply(x[4:]),
        x.at[np.array([0, 3])].subtract(x[4:]),
        x.at[2].max(x[0]).at[3].min(x[1]),
        array(x, 3, 4).at[:, 1].set(x[:3]),
    ),
    "traced scatter": lambda x: (
        x.at[index(x)].set(x[0] ** 2),
        jnp.zeros(3).at[jnp.argsort(x) // 2 + 1].add(x**2),
        array(x, 6, 2).at[index(x) + 3].set(x[:2], mode="clip"),
        jax.vmap(lambda row: row.at[jnp.argmin(row)].set(x[0]))(array(x, 2, 3)),
    ),
    "dynamic slices": lambda x: (
        lax.dynamic_slice(array(x, 5, 4), (index(x), 1), (2, 2)),
        lax.dynamic_update_slice(x, x[:3] ** 2, (index(x),)),
        lax.dynamic_update_slice(x, x[:3] ** 2, (5,)),
    ),
    # Reductions.
    "sums": lambda x: (array(x, 2, 3, 2).sum((0, 2)), x.prod(), x.var(), x[:0].sum(), x[0].sum()),
    "extrema": lambda x: (x.max(), array(x, 3, 4).min(0), array(x, 3, 4).argmin(1), jnp.ptp(x)),
    "all and any": lambda x: ((x > -1).all(), (x.reshape(2, 3) > 1).any(1)),
    "running": each(jnp.cumsum, jnp.cumprod, lax.cummax, lax.cummin, lax.cumlogsumexp),
    "running backwards": lambda x: lax.cumsum(array(x, 2, 3, 2), axis=1, reverse=True),
    "sorting": lambda x: (
        jnp.sort(array(x, 3, 2), 0),
        jnp.lexsort((x, x > 0)),
        lax.top_k(x.reshape(2, 3), 2),
        jnp.median(x),
    ),
    "interp": lambda x: (jnp.interp(x, TABLE, TABLE**2), jnp.interp(x[0], TABLE + x[1], x[1:])),
    "searchsorted": lambda x: [
        *(jnp.searchsorted(TABLE, jnp.r_[x, 0.3], side) for side in ("left", "right")),
        *(
            jax.vmap(lambda t, side=side: jnp.searchsorted(t, x, side))(
                np.stack([TABLE, TABLE + 1])
            )
            for side in ("left", "right")
        ),
    ],
    "pooling": lambda x: [
        lax.reduce_window(array(x, 3, 4), start, combine, (2, 2), (1, 2), "SAME")
        for start, combine in ((0.0, lax.add), (-np.inf, lax.max), (np.inf, lax.min))
    ],
    # Linear algebra.
    "products": lambda x: (WEIGHTS @ x, x @ x, jnp.outer(x, x[:2]), jnp.kron(x[:2], x[2:])),
    "einsum": lambda x: jnp.einsum("ibj,kjb->bki", array(x, 2, 3, 4), array(x**2, 2, 4, 3)),
    "geometry": lambda x: (jnp.cross(x[:3], x[3:]), jnp.linalg.norm(x), jnp.linalg.norm(x, 1)),
    "convolutions": convolutions,
    "solve": lambda x: (jnp.linalg.solve(array(x, 4, 4), x[:4]), jnp.linalg.inv(array(x, 2, 2, 2))),
    "lu": lambda x: (
        lax.linalg.lu(array(x, 3, 2)),
        lax.linalg.lu(array(x, 2, 3)),
        jsp.linalg.lu_solve(jsp.linalg.lu_factor(array(x, 3, 3)), x[:3], trans=1),
    ),
    "determinants": lambda x: (
        [jnp.linalg.det(array(x, n, n)) for n in (2, 3, 4)],
        jnp.linalg.slogdet(array(x, 3, 3)),
    ),
    "cholesky": lambda x: (
        jnp.linalg.cholesky(definite(x)),
        jsp.linalg.solve(definite(x), x[:3], assume_a="pos"),
    ),
    "triangular solves": triangular_solves,
    # Transformations and control flow.
    "calls": lambda x: (jax.jit(jnp.sin)(x), jax.checkpoint(jnp.cos)(x), cube(x)),
    "vmap": lambda x: jax.vmap(jnp.logaddexp, (0, 1))(array(x, 2, 2), array(x**2, 2, 2)),
    "grad": lambda x: (
        jax.grad(lambda y: nn.softplus(y).prod() + jnp.tanh(y) @ y)(x),
        jax.jacfwd(lambda y: jnp.arcsin(jnp.sin(y) / 2) * y[0])(x),
    ),
    "branches": lambda x: (
        lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
        lax.switch(index(x) - 1, [jnp.sin, jnp.exp, jnp.square], x),
        jax.vmap(lambda y: lax.cond(y > 0, jnp.sin, jnp.exp, y))(x),
    ),
    "scan": scans,
    "checkpointed scan": jax.value_and_grad(
        jax.checkpoint(lambda x: lax.scan(lambda c, y: (jnp.sin(c * y), None), x[0], x)[0])
    ),
    "loops": lambda x: (
        lax.fori_loop(0, 3, lambda i, y: y.at[i].set(y[i + 1] * y[i]), x),
        lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, jnp.sin(c[1])), (0, x)),
    ),
    "constants": lambda x: (
        x[0] * jnp.linalg.eigvalsh(WEIGHTS @ WEIGHTS.T),
        x[jnp.arange(3) << 1] * jsp.special.gammaln(4.5),
        2,
    ),
}


def printed(x):
    jax.debug.print("{}", x)
    return x


def sharded(x):
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("device",))
    return lax.with_sharding_constraint(x, jax.NamedSharding(mesh, jax.P()))


def buffered(x):
    """Equinox's loop, which writes the sines of x to a buffer."""

    def body(carry):
        i, sines = carry
        return i + 1, sines.at[i].set(jnp.sin(x[i]))

    start, options = (0, jnp.zeros(x.size)), {"buffers": lambda carry: carry[1], "kind": "lax"}
    return eqxi.while_loop(lambda carry: carry[0] < x.size, body, start, **options)[1]


def unvmapped(x):
    return eqxi.unvmap_all(x > -1), eqxi.unvmap_any(x > 1), eqxi.unvmap_max(x.astype(int))


def guarded(x):
    return eqxi.nontraceable(eqxi.nondifferentiable_backward(eqxi.nonbatchable(x)))


# Functions that JAX is not to run in forward mode, each with one that is the same.
EQUIVALENTS = {
    "custom_vjp": (sine, jnp.sin),
    "debug.print": (printed, lambda x: x),
    "sharding": (sharded, lambda x: x),
    "unused key": (lambda x: jax.jit(lambda key, y: y)(jax.random.key(0), x), lambda x: x),
    "equinox loop": (buffered, jnp.sin),
    "equinox loop in vmap": (lambda x: jax.vmap(buffered)(x.reshape(2, 3)), jnp.sin),
    "equinox guards": (guarded, lambda x: x),
    "unvmap": (unvmapped, lambda x: (jnp.all(x > -1), jnp.any(x > 1), x.astype(int).max())),
}
