"""The members of a fit that may fit its model again."""
