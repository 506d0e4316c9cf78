"""Tests of hypotheses, and information criteria."""
