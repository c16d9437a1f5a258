"""A small base, the blocks that methods are composed of, and one file per method."""
