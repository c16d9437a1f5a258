"""The bases, and one short file per method."""
