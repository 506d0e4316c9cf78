"""The entry points and their result types; `jglmm` exports the public ones."""
