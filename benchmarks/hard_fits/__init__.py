"""Awkward problems fitted by jglmm, lme4, glmmTMB and glmm: who crashes, hangs, fails or stops short."""
