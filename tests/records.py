"""Fits whose records a test has changed."""

import dataclasses

import jglmm


def altered(fit, *, model=None, method=None, messages=(), **estimates):
    """`fit` with another model or method, and with these of its estimates replaced."""
    own = fit._record
    changed = dataclasses.replace(own.estimates, **estimates)
    return jglmm.Fit(type(own)(model or own.model, method or own.method, changed, tuple(messages)))
