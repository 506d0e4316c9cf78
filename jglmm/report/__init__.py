"""Fits as text, pictures and files."""
