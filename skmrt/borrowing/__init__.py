"""The S-level equation over all sources: bounds, λ, summaries and tilting, and their checks."""
