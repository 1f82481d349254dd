"""An MPC as a torch.nn.Module, behind a network that learns where an expert is heading.

`MPCLayer` is the part to copy. Tensors and JAX's arrays share their memory through DLPack, and
PyTorch's backward pass calls JAX's. The demonstration needs nothing of JAX but the model.
"""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import torch
from tqdm import trange

import jax_diffmpc as dm

Tensors = dict[str, torch.Tensor]


class MPCLayer(torch.nn.Module):
    """Solves a batch of problems whose `params` are a dict.

    Each entry of `learned` becomes a parameter of the module, which all problems share.
    """

    def __init__(self, mpc: dm.MPC, learned: Tensors | None = None) -> None:
        super().__init__()
        self.mpc = mpc
        self.learned = torch.nn.ParameterDict(learned)

    def forward(
        self,
        x0: torch.Tensor,
        params: Tensors | None = None,
        *,
        shared: Tensors | None = None,
        guess: Any = None,
        tau_min: float = 0.0,
    ) -> dm.Solution:
        """A `Solution` of tensors. `x0`, `params` and `guess` have a batch axis, `shared` none."""
        names = [*(params or {}), *(shared or {}), *self.learned]
        if len(set(names)) < len(names):
            raise ValueError(f"Each parameter must be given once, but got {sorted(names)}.")
        guess = jax.tree.map(torch.Tensor.detach, guess)
        arguments = x0, params or {}, {**self.learned, **(shared or {})}, guess
        tensors, structure = jax.tree.flatten(arguments)
        moving = [t.requires_grad and torch.is_grad_enabled() for t in tensors]

        # With x64 off, JAX would round float64 tensors without a word.
        x64 = any(t.dtype == torch.float64 for t in tensors)
        with jax.enable_x64(x64):
            arrays = [to_jax(t) for t in tensors]
            solution, pullback = _solve(self.mpc, structure, tuple(moving), arrays, tau_min)
        results, layout = jax.tree.flatten(solution)
        return layout.unflatten(_Backward.apply(results, pullback, x64, *tensors))


def to_jax(tensor: torch.Tensor) -> jax.Array:
    return jax.dlpack.from_dlpack(tensor.detach().contiguous())


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _solve(
    mpc: dm.MPC, structure: Any, moving: tuple[bool, ...], arrays: list[jax.Array], tau_min: float
) -> tuple[dm.Solution, Any]:
    """The solution, and the map from its real leaves' gradients to those of the moving arrays."""

    def solve_one(x0: jax.Array, params: Any, shared: Any, guess: Any) -> dm.Solution:
        return mpc(x0, params | shared or None, guess=guess, tau_min=tau_min)

    def solve(moved: list[jax.Array | None]) -> tuple[list[jax.Array], dm.Solution]:
        leaves = [old if new is None else new for old, new in zip(arrays, moved, strict=True)]
        solution = jax.vmap(solve_one, (0, 0, None, 0))(*structure.unflatten(leaves))
        real = [a for a in jax.tree.leaves(solution) if jnp.issubdtype(a.dtype, jnp.floating)]
        return real, solution

    moved = [array if moves else None for array, moves in zip(arrays, moving, strict=True)]
    _, pullback, solution = jax.vjp(solve, moved, has_aux=True)
    return solution, pullback


@jax.jit
def _pull_back(pullback: Any, gradients: list[jax.Array]) -> list[jax.Array | None]:
    return pullback(gradients)[0]


class _Backward(torch.autograd.Function):
    """Enters the results of a solve in PyTorch's graph."""

    @staticmethod
    def forward(ctx: Any, results: Any, pullback: Any, x64: bool, *inputs: torch.Tensor) -> Any:
        outputs = tuple(map(torch.from_dlpack, results))
        ctx.pullback, ctx.x64 = pullback, x64
        ctx.real = [index for index, output in enumerate(outputs) if output.is_floating_point()]
        ctx.save_for_backward(*inputs)
        return outputs

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        if torch.is_grad_enabled():
            raise NotImplementedError("A solution is differentiable once: no create_graph=True.")
        _ = ctx.saved_tensors  # raises if an input, whose memory JAX reads again, has been changed
        with jax.enable_x64(ctx.x64):
            found = _pull_back(ctx.pullback, [to_jax(gradients[index]) for index in ctx.real])
        return None, None, None, *jax.tree.map(torch.from_dlpack, found)


EXPERT_MASS = 1.5


def expert_target(cue: torch.Tensor) -> torch.Tensor:
    return 0.6 * torch.sin(2 * cue)


def pendulum_mpc() -> dm.MPC:
    def pendulum(x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        return jnp.array([x[1], u[0] / p["mass"] - jnp.sin(x[0])])

    ocp = dm.OCP(
        horizon=15,
        nx=2,
        nu=1,
        params={"mass": 1.0, "target": 0.0},
        dynamics=dm.rk4(pendulum, dt=0.1),
        stage_cost=lambda x, u, p: 5 * (x[0] - p["target"]) ** 2 + 0.2 * x[1] ** 2 + 0.2 * u @ u,
        u_bounds=(-3.0, 3.0),
    )
    return dm.MPC(ocp)


def main(steps: int = 300, output: str | Path = "results") -> dict[str, Any]:
    torch.manual_seed(0)
    mpc = pendulum_mpc()
    starts, cues = 2 * torch.rand(64, 2) - 1, torch.linspace(-1, 1, 64)
    expert = MPCLayer(mpc)(
        starts, {"target": expert_target(cues)}, shared={"mass": torch.tensor(EXPERT_MASS)}
    )

    layer = MPCLayer(mpc, {"mass": torch.tensor(0.8)})
    network = torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
    optimiser = torch.optim.Adam([*network.parameters(), *layer.parameters()], lr=0.03)
    losses = []
    for _ in trange(steps, desc="imitating"):
        plans = layer(starts, {"target": network(cues[:, None])[:, 0]})
        errors = (plans.u - expert.u).square().mean(dim=(1, 2))
        loss = torch.where(plans.differentiable & expert.success, errors, 0).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())

    mass, targets = layer.learned["mass"].item(), network(cues[:, None])[:, 0].detach()
    print(f"learned mass {mass:.3f}, the expert's {EXPERT_MASS:.3f}")
    plot(losses, cues, targets, Path(output) / "pytorch_layer.png")
    return {"mass": mass, "cues": cues, "targets": targets, "losses": losses}


def plot(losses: list[float], cues: torch.Tensor, targets: torch.Tensor, path: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(7.5, 3.2), layout="constrained")
    left.semilogy(losses, color="black")
    left.set(title="Imitation loss", xlabel="gradient step", ylabel="mean squared torque error")
    right.plot(cues.tolist(), expert_target(cues).tolist(), "0.8", linewidth=5, label="expert")
    right.plot(cues.tolist(), targets.tolist(), label="network")
    right.set(title="The target angle", xlabel="cue")
    right.legend(frameon=False)

    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    plt.close(figure)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
