"""What the search knows about particles: how to recognise them, and how to rearrange them."""
