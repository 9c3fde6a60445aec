"""The time of one proposal, by problem, size and option, and beside other libraries."""
