"""Penalised paths of the fixed effects. The loops run on the host, over the engine's programs."""
