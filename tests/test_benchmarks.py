"""A sample of the convergence benchmark, and the checks that guard the timings."""

import numpy as np
import pytest

from benchmarks import problems
from benchmarks.classics import CLASSICS, KINKED
from benchmarks.harness import cache
from benchmarks.harness.instances import take
from benchmarks.harness.ours import Ours
from benchmarks.harness.outcome import Outcome, WrongAnswerError, check_agree, compare_costs
from benchmarks.peers import ipopt

SAMPLE = 4


@pytest.mark.parametrize("name", CLASSICS)
def test_solves_what_ipopt_solves(name):
    benchmark = CLASSICS[name](batch=SAMPLE)
    ours, theirs = Ours(benchmark).outcome(), ipopt.solve(benchmark)
    assert theirs.success.any()
    assert np.flatnonzero(theirs.success & ~ours.success).tolist() == []
    # Local minima differ, but solvers that never met would not be solving the same problem.
    assert (compare_costs(ours, theirs) <= 0).any()


@pytest.mark.parametrize("name", KINKED)
def test_kinks_give_what_ipopt_finds_for_their_restatement(name):
    ours, theirs = Ours(KINKED[name](SAMPLE)).outcome(), ipopt.solve(KINKED[name](SAMPLE, True))
    assert compare_costs(ours, theirs).tolist() == [0] * SAMPLE


def test_a_sample_is_the_start_of_the_full_batch():
    few, many = CLASSICS["robot_arm"](batch=SAMPLE), CLASSICS["robot_arm"]()
    np.testing.assert_array_equal(few.x0, many.x0[:SAMPLE])
    for key, values in few.batched.items():
        np.testing.assert_array_equal(values, many.batched[key][:SAMPLE])


def solved(u0=0.0, success=True):
    return Outcome.collect([(success, 1.0, np.array([u0]), 1)])


@pytest.mark.parametrize("wrong", [solved(0.01), solved(np.nan), solved(success=False)])
def test_a_wrong_answer_ends_a_race(wrong):
    check_agree("problem", solved(), solved())
    for pair in (wrong, solved()), (solved(), wrong):
        with pytest.raises(WrongAnswerError):
            check_agree("problem", *pair)


def test_the_cache_reruns_only_what_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "RESULTS", tmp_path)

    def runs(benchmark, settings="default"):
        calls = []
        cache.cached("peer", settings, benchmark, lambda: calls.append(1) or solved())
        return bool(calls)

    assert runs(problems.lqr())
    assert not runs(problems.lqr())
    assert runs(problems.lqr(), settings="other")
    assert runs(problems.lqr(u_max=2.0))
    assert runs(problems.lqr(horizon=10))
    assert runs(take(problems.lqr(), np.arange(3)))
