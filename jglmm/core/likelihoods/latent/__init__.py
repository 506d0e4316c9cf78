"""Terms of reduced rank, as models for their few scores."""
