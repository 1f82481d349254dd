"""Every rule against JAX: the value and the first two derivatives."""

import jax
import numpy as np
import pytest
from jax.extend.core import primitives
from translation_cases import CASES, EQUIVALENTS, SIZE
from translation_helpers import assert_matches_jax, symbol

import jax_diffmpc as dm
from jax_diffmpc.translation import translate
from jax_diffmpc.translation.interpreter import RULES

POINTS = np.random.default_rng(2).normal(size=(8, SIZE))

# Rules for primitives that the oldest supported JAX does not have.
NEWER = set(
    "acospi asinpi atan2pi atanpi cospi exp2m1 fma fmuladd log2 log2p1 one_minus_square polynomial "
    "sinpi tanpi".split()
)


@pytest.mark.parametrize("name", CASES)
def test_value_and_two_derivatives_match_jax(name):
    assert_matches_jax(CASES[name], POINTS)


@pytest.mark.parametrize("name", EQUIVALENTS)
def test_value_and_two_derivatives_match_an_equivalent(name):
    fn, same = EQUIVALENTS[name]
    assert_matches_jax(fn, POINTS, same_as=same)


@pytest.mark.parametrize("name", CASES)
def test_shapes_and_structure_match_jax(name):
    ours = translate(CASES[name], symbol(SIZE), name=name)
    theirs = jax.eval_shape(CASES[name], np.zeros(SIZE))
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    assert [y.shape for y in jax.tree.leaves(ours)] == [y.shape for y in jax.tree.leaves(theirs)]


def test_every_rule_has_a_case(monkeypatch):
    used = set()
    for name, rule in RULES.items():

        def record(*args, name=name, rule=rule):
            used.add(name)
            return rule(*args)

        monkeypatch.setitem(RULES, name, record)
    for fn in [*CASES.values(), *(fn for fn, _ in EQUIVALENTS.values())]:
        translate(fn, symbol(SIZE), name="model")
    # A root needs a problem, whose solver finds it. test_roots.py has its cases.
    dm.NLP(n=1, objective=lambda z, p: dm.root(lambda w: w - z[0], 0.0))
    absent = {name for name in NEWER if not hasattr(primitives, f"{name}_p")}
    absent |= {name for name in ("stack", "unstack") if not hasattr(jax.lax, f"{name}_p")}
    absent |= {"closed_call", "eval_jaxpr"} - {primitives.closed_call_p.name}
    if jax.__version_info__ < (0, 12):
        absent.add("call_hi_primitive")
    assert set(RULES) - used - absent == set()
