"""Where a search begins when the parameters are a user's, whose meaning and units are unknown."""
