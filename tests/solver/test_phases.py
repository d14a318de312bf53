"""Sets of phases."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn._solver.state.phase import AWAITS_VALUE, Phase, PhaseSet


@pytest.mark.parametrize("seed", range(5))
def test_a_set_holds_exactly_its_members_whatever_their_numbers(seed):
    random = np.random.default_rng(seed)
    members = [phase for phase in Phase if random.random() < 0.5]
    numbers = [*map(int, Phase), *map(int, jaxqn.Status)]
    expected = [number in members for number in numbers]
    assert PhaseSet(*members).contains(jnp.array(numbers)).tolist() == expected
    assert [PhaseSet(*members).contains(number) for number in numbers] == expected


def test_each_phase_has_a_negative_number_of_its_own():
    assert len(Phase) == len(Phase.__members__) and max(Phase) < 0
    assert Phase.SEARCH_TRIAL in AWAITS_VALUE.phases
