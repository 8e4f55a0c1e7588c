"""What every kind of model answers, and the public log-likelihood."""

from jaxgrad.likelihood.total import log_likelihood, pointwise_log_likelihood

__all__ = ["log_likelihood", "pointwise_log_likelihood"]
