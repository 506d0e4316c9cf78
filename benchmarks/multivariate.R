# Fits the stacked growth data by nlme, and prints the seconds taken and the ML log-likelihood.

suppressPackageStartupMessages(library(nlme))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1], stringsAsFactors = TRUE)
seconds <- system.time(
  fit <- lme(
    y ~ 0 + response + response:(sex + nscore + age), data,
    random = ~ 0 + response + response:nscore | subject, weights = varIdent(form = ~ 1 | response),
    method = "ML", control = lmeControl(msMaxIter = 500, msMaxEval = 2000, apVar = FALSE, returnObject = TRUE)
  )
)[["elapsed"]]
cat(seconds, sprintf("%.17g", logLik(fit)), format(packageVersion("nlme")), "\n")
