"""Writing, reading and migrating saved files."""
