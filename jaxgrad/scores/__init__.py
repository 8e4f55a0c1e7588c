"""How well a fit, a model, or an array of risks or curves foretells what some lives did."""

from jaxgrad.scores.horizons import auc, brier_score
from jaxgrad.scores.ranking import concordance

__all__ = ["auc", "brier_score", "concordance"]
