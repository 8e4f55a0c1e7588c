"""The log-likelihood: one row's terms, and their evaluation over many rows."""

from jaxgrad.likelihood.total import log_likelihood, pointwise_log_likelihood

__all__ = ["log_likelihood", "pointwise_log_likelihood"]
