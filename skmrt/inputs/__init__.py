"""The user's arguments become one validated, immutable `Trial`; formulas become matrices."""
