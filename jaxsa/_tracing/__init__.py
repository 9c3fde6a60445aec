"""The one way in for a user's function: trace it afresh, and check the trace against it."""
