"""From terms and columns to model matrices."""
