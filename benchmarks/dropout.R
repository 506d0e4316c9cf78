# Fits each trial of a file by lmer, and prints a line of seconds and then each fit's results.

suppressPackageStartupMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
trials <- split(data, data$trial)
formula <- as.formula(arguments[2])
fit <- function(trial) {
  model <- suppressMessages(suppressWarnings(lmer(formula, trial)))
  last <- length(fixef(model))
  c(logLik(model), fixef(model)[last], sqrt(vcov(model, correlation = FALSE)[last, last]))
}
invisible(fit(trials[[1]]))
seconds <- system.time(results <- sapply(trials, fit))
cat(seconds[["elapsed"]], seconds[["user.self"]] + seconds[["sys.self"]], 0, "\n")
write(sprintf("%.17g", results), stdout(), ncolumns = 3)
