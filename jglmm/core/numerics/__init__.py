"""Array algebra and autodiff rules that know nothing of models."""
