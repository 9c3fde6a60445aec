"""Start-up, scaling, memory and interruptions of a whole sweep."""
