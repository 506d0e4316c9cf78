"""Tests of whether effects correlate across responses."""
