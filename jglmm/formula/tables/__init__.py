"""Reading a user's table: its columns, levels and usable rows."""
