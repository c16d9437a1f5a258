"""Estimating equations on plain arrays: the stack, its blocks, and the combination of estimates."""
