"""The table, the methods paragraph and the references of a paper, in several formats."""
