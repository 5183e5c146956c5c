"""Answering a range query: plan from the chunk table, then read only what the plan leaves."""
