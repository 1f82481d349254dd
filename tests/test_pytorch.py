"""The PyTorch layer of examples/pytorch_layer.py."""

import copy

import jax
import numpy as np
import pytest

torch = pytest.importorskip("torch")

from examples import pytorch_layer  # noqa: E402
from examples.pytorch_layer import MPCLayer  # noqa: E402

# The last start saturates the torque.
STARTS = [[0.3, -0.2], [-0.1, 0.4], [1.5, 1.0]]
TARGETS = [0.2, -0.3, -0.5]


@pytest.fixture(autouse=True)
def _default_precision():
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="module")
def mpc():
    return pytorch_layer.pendulum_mpc()


def inputs(dtype=torch.float64):
    return [torch.tensor(v, dtype=dtype, requires_grad=True) for v in (STARTS, TARGETS, 1.2)]


def solve(mpc, x0, target, mass, **options):
    return MPCLayer(mpc)(x0, {"target": target}, shared={"mass": mass}, **options)


def test_the_example_learns_the_mass_and_the_targets(tmp_path):
    results = pytorch_layer.main(200, output=tmp_path)
    assert results["mass"] == pytest.approx(pytorch_layer.EXPERT_MASS, rel=0.02)
    assert (results["targets"] - pytorch_layer.expert_target(results["cues"])).abs().max() < 0.05
    assert len(list(tmp_path.glob("*.png"))) == 1


@pytest.mark.parametrize("tau_min", [0.0, 1e-2])
def test_gradcheck(mpc, tau_min):
    def outputs(*tensors):
        solution = solve(mpc, *tensors, tau_min=tau_min)
        assert solution.differentiable.all()
        return solution.x, solution.u, solution.cost, solution.multipliers.u_bounds

    assert outputs(*inputs())[-1].abs().max() > 0.1
    assert torch.autograd.gradcheck(outputs, inputs())


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-5), (torch.float64, 1e-12)])
def test_values_and_gradients_are_those_of_jax(mpc, dtype, error):
    def total(x0, target, mass):
        return jax.vmap(lambda x, t: mpc(x, {"target": t, "mass": mass}))(x0, target).u.sum()

    with jax.enable_x64(True):
        value, expected = jax.value_and_grad(total, (0, 1, 2))(
            *map(np.array, (STARTS, TARGETS, 1.2))
        )
    tensors = inputs(dtype)
    u = solve(mpc, *tensors).u
    assert u.dtype == dtype
    assert u.sum().item() == pytest.approx(float(value), rel=error)
    for found, gradient in zip(torch.autograd.grad(u.sum(), tensors), expected, strict=True):
        np.testing.assert_allclose(found, gradient, rtol=error, atol=error)


def test_nothing_is_copied_on_the_way_in_or_out(mpc, monkeypatch):
    seen = {}
    for name in ("_solve", "_pull_back"):

        def record(*args, name=name, original=getattr(pytorch_layer, name)):  # noqa: B008
            seen[name] = args, original(*args)
            return seen[name][1]

        monkeypatch.setattr(pytorch_layer, name, record)

    def addresses(arrays):
        return {array.unsafe_buffer_pointer() for array in arrays}

    tensors = inputs()
    u = solve(mpc, *tensors).u
    seed = torch.ones_like(u)
    gradients = torch.autograd.grad(u, tensors, seed)
    (*_, arrays, _), (solution, _) = seen["_solve"]
    (_, seeds), found = seen["_pull_back"]
    assert {tensor.data_ptr() for tensor in tensors} == addresses(arrays)
    assert u.data_ptr() == solution.u.unsafe_buffer_pointer()
    assert seed.data_ptr() in addresses(seeds)
    assert {gradient.data_ptr() for gradient in gradients} == addresses(found)


def test_views_give_what_their_copies_give(mpc):
    x0, target, mass = inputs()
    views = x0.T.contiguous().T[1:], target[1].expand(2), target[2].abs()
    assert torch.equal(solve(mpc, *views).u, solve(mpc, *(v.clone() for v in views)).u)
    assert torch.equal(solve(mpc, x0[1:], target[1:], mass).u, solve(mpc, x0, target, mass).u[1:])


def test_a_masked_failure_leaves_the_other_gradients(mpc):
    x0, target, mass = inputs()
    solution = solve(mpc, x0, target * torch.tensor([1, 1, torch.nan]), mass)
    assert solution.differentiable.tolist() == [True, True, False]
    (found,) = torch.autograd.grad(
        torch.where(solution.differentiable, solution.cost, 0).sum(), mass
    )
    (expected,) = torch.autograd.grad(solve(mpc, x0[:2], target[:2], mass).cost.sum(), mass)
    assert found.item() == pytest.approx(expected.item(), rel=1e-12)


def test_a_solution_is_a_warm_start(mpc):
    cold = solve(mpc, *inputs())
    assert (solve(mpc, *inputs(), guess=cold).iterations < cold.iterations).all()


def test_learned_parameters_are_the_modules(mpc):
    layer = MPCLayer(mpc, {"mass": torch.tensor(1.2)})
    assert list(layer.state_dict()) == ["learned.mass"]
    x0 = torch.tensor(STARTS)
    with torch.no_grad():
        u = layer(x0).u
    assert not u.requires_grad
    assert torch.equal(copy.deepcopy(layer)(x0).u, u)
    assert not torch.equal(MPCLayer(mpc)(x0).u, u)
    with pytest.raises(ValueError, match="given once"):
        layer(x0, {"mass": torch.ones(3)})


def test_an_input_that_changed_before_the_backward_pass_is_refused(mpc):
    x0, target, mass = inputs()
    loss = solve(mpc, x0, target, mass).u.sum()
    with torch.no_grad():
        mass += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_an_output_may_be_changed_in_place(mpc):
    tensors = inputs()
    expected = torch.autograd.grad(2 * solve(mpc, *tensors).u.sum(), tensors)
    found = torch.autograd.grad(solve(mpc, *tensors).u.mul_(2).sum(), tensors)
    assert all(map(torch.equal, found, expected))


def test_a_second_derivative_is_refused(mpc):
    tensors = inputs()
    with pytest.raises(NotImplementedError, match="differentiable once"):
        torch.autograd.grad(solve(mpc, *tensors).u.sum(), tensors, create_graph=True)
