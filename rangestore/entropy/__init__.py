"""Entropy coders: Golomb codes, tANS with stored tables, and an adaptive range coder."""
