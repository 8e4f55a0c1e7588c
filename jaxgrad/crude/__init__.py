"""Crude rates: what the records say before any law is fitted."""

from jaxgrad.crude.amount_rules import BiasAndVariance, amount_error, choose_rule
from jaxgrad.crude.amounts import AmountEstimate, amount_weights, by_amount
from jaxgrad.crude.bins import binned_hazard
from jaxgrad.crude.comparisons import gray_test, log_rank_test
from jaxgrad.crude.curves import aalen_johansen, kaplan_meier, nelson_aalen
from jaxgrad.crude.dated import from_dates
from jaxgrad.crude.homogeneity import lexis_test
from jaxgrad.crude.product import ProductEstimate, product_estimate, product_table
from jaxgrad.crude.summaries import survival_summary
from jaxgrad.crude.tables import exposure_table
from jaxgrad.crude.turnbull_curve import turnbull
from jaxgrad.crude.yearly import one_year

__all__ = [
    "AmountEstimate",
    "BiasAndVariance",
    "ProductEstimate",
    "aalen_johansen",
    "amount_error",
    "amount_weights",
    "binned_hazard",
    "by_amount",
    "choose_rule",
    "exposure_table",
    "from_dates",
    "gray_test",
    "kaplan_meier",
    "lexis_test",
    "log_rank_test",
    "nelson_aalen",
    "one_year",
    "product_estimate",
    "product_table",
    "survival_summary",
    "turnbull",
]
