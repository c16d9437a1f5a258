"""The user's arguments become one checked, immutable `Trial`."""
