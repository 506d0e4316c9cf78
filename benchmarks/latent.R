# Fits a latent AR(1) by glmmTMB, after a small fit that warms it up. Prints wall and CPU seconds and the fit.

suppressPackageStartupMessages(library(glmmTMB))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
fit <- function(rows) {
  rows <- transform(rows, time = factor(time), g = factor(g))
  glmmTMB(y ~ x + ar1(0 + time | g), rows, family = poisson)
}
invisible(suppressWarnings(fit(data[data$time < 10, ])))
seconds <- system.time(model <- fit(data))
cat(seconds[["elapsed"]], seconds[["user.self"]] + seconds[["sys.self"]], sprintf("%.17g", logLik(model)), "\n")
