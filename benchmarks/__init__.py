"""Benchmarks of jglmm and its peers. Run them from the checkout: `python -m benchmarks.fit --help`."""
