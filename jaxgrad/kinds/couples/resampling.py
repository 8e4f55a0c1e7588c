"""The parametric bootstrap of couples."""

from typing import Any

import numpy as np

from jaxgrad.hazards.couples.model import JointLives
from jaxgrad.kinds.couples.simulation import for_life, joined_uniforms
from jaxgrad.kinds.lives.resampling import new_lives
from jaxgrad.likelihood.kind import Sampler
from jaxgrad.observations.couples import Couples


def new_couples(model: JointLives, data: Couples, withdrawal: Any, edges: Any) -> Sampler:
    each = enumerate(zip((model.first, model.second), data.lives, strict=True))
    lives, outcomes = zip(
        *(new_lives(law, own, for_life(withdrawal, i), for_life(edges, i)) for i, (law, own) in each), strict=True
    )

    def sample(generator: np.random.Generator) -> Couples:
        uniforms = generator.random((2, 2, len(lives[0])))
        uniforms[0] = joined_uniforms(model, [life.entry for life in lives], uniforms[0], lives)
        return Couples(outcomes[0](generator, uniforms[:, 0]), outcomes[1](generator, uniforms[:, 1]))

    return sample
