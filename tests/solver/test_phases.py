"""Phases and their kinds."""

import numpy as np

import jaxqn
from jaxqn._solver.state.phase import AWAITS_VALUE, BETWEEN_STEPS, LABELS, Kind, Kinds, Phase


def test_each_phase_is_of_one_kind():
    phases = np.array([*LABELS])
    assert len(phases) > 20
    assert np.all(sum(Kinds(kind, kind).contains(phases) for kind in Kind) == 1)


def test_a_status_is_of_no_kind():
    statuses = np.array([status for status in jaxqn.Status if status >= 0])
    assert not Kinds(min(Kind), max(Kind)).contains(statuses).any()


def test_the_trial_of_a_search_is_a_request_between_two_steps():
    phases = np.array([Phase.START, Phase.SEARCH_TRIAL, Phase.STUCK, Phase.JACOBIAN])
    assert AWAITS_VALUE.contains(phases).tolist() == [True, True, False, False]
    assert BETWEEN_STEPS.contains(phases).tolist() == [False, True, True, False]
