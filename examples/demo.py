"""Fits a linear and a binomial mixed model to two classic data sets and prints their summaries."""

import jglmm

sleepstudy = jglmm.datasets.load("sleepstudy")
reaction = jglmm.fit("Reaction ~ Days + (Days | Subject)", sleepstudy)
print(reaction.summary(), end="\n\n")

cbpp = jglmm.datasets.load("cbpp")
incidence = jglmm.fit("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, family="binomial")
print(incidence.summary())
