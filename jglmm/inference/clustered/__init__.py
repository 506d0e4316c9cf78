"""Inference that treats only the clusters as independent: sandwiches, and tests with few clusters."""
