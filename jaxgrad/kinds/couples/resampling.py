"""The parametric bootstrap of couples."""

from typing import Any

import numpy as np

from jaxgrad.hazards.couples.model import JointLives
from jaxgrad.kinds.couples.simulation import for_life, joined_uniforms
from jaxgrad.kinds.lives.resampling import new_lives
from jaxgrad.likelihood.kind import Sampler
from jaxgrad.observations.couples import Couples


def new_couples(model: JointLives, data: Couples, withdrawal: Any, edges: Any) -> Sampler:
    """New outcomes for the same couples, with each life seen in the same way."""
    first, first_outcomes = new_lives(model.first, data.first, for_life(withdrawal, 0), for_life(edges, 0))
    second, second_outcomes = new_lives(model.second, data.second, for_life(withdrawal, 1), for_life(edges, 1))

    def sample(generator: np.random.Generator) -> Couples:
        # For the time or the cause, by life, by couple.
        uniforms = generator.random((2, 2, len(first)))
        uniforms[0] = joined_uniforms(model, [first.entry, second.entry], uniforms[0], [first, second])
        return Couples(
            first_outcomes(generator, uniforms[:, 0], first), second_outcomes(generator, uniforms[:, 1], second)
        )

    return sample
