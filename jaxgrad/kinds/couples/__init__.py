"""Couples, whose two lifetimes a copula joins."""
