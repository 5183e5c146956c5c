"""Reduced levels of a store."""
