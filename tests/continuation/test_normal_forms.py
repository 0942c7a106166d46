"""A few generated models with bifurcations placed in advance. scripts/test-bifurcations runs many more."""

import pytest
from generated.normal_forms import Shape, answer, case, fault, outcome

QUICK = [Shape("s_curve", twin=True), Shape("pitchfork"), Shape("hopf")]
OTHERS = [Shape("transcritical", twin=True), Shape("isola"), Shape("delayed", twin=True), Shape("flip", forced=True)]


@pytest.mark.parametrize("shape", [*QUICK, *OTHERS, Shape("s_curve", forced=True)], ids=str)
@pytest.mark.ci_after(len(QUICK))
def test_each_is_answered_rightly_on_a_coarse_and_a_fine_grid(shape):
    assert [outcome(shape, seed, values) for seed in (0, 1) for values in (2, 201)] == [""] * 4


def test_the_judge_sees_a_lost_and_an_invented_bifurcation():
    own = case(Shape("hopf"), 0)
    found = answer(own, 2)
    assert fault(own._replace(right=own.right[:1]), found).startswith("an invented hopf")
    assert fault(own._replace(right=[*own.right, own.right[0]]), found).startswith("no hopf")


@pytest.mark.ci
def test_a_closed_branch_between_the_searched_values_is_found():
    assert [outcome(Shape("isola", twin=True), seed, 2) for seed in (18, 22, 33, 35, 74, 295)] == [""] * 6


def test_a_steep_wave_far_out_is_no_equilibrium():
    assert outcome(Shape("hopf"), 17, 201) == ""


@pytest.mark.ci
def test_each_branch_of_a_double_pitchfork_is_there_once():
    assert [outcome(Shape("pitchfork", twin=True), seed, 201) for seed in (35, 105)] == ["", ""]


@pytest.mark.slow
def test_no_branch_of_a_forced_double_pitchfork_is_lost_when_the_step_is_halved():
    assert outcome(Shape("pitchfork", twin=True, forced=True), 3, 201) == ""


@pytest.mark.ci
def test_the_two_halves_of_a_thin_loop_of_cycles_are_both_kept():
    assert outcome(Shape("ring"), 112, 2) == ""


@pytest.mark.ci
@pytest.mark.parametrize("seed", [9, 112], ids=["branches that only just miss", "a multiplier of 1e7"])
def test_a_forced_transcritical(seed):
    assert outcome(Shape("transcritical", forced=True), seed, 201) == ""
