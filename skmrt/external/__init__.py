"""`ExternalEffect`: its file, published tables, and the matching of its columns."""
