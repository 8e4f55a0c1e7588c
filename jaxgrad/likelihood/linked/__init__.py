"""Rows whose terms depend on each other: those of one history, and those of a group that shares a frailty."""
