# Fits the MMRM by nlme::gls or by mmrm, and prints the seconds taken, the REML log-likelihood and the version.

arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
data$id <- factor(data$id)
data$place <- as.integer(data$visit)
package <- arguments[2]
suppressPackageStartupMessages(library(package, character.only = TRUE))
once <- function() {
  if (package == "mmrm") {
    return(mmrm(y ~ base + arm * visit + us(visit | id), data))
  }
  gls(
    y ~ base + arm * visit, data,
    correlation = corSymm(form = ~ place | id), weights = varIdent(form = ~ 1 | visit),
    control = glsControl(msMaxIter = 500, apVar = FALSE)
  )
}
# A first call of mmrm also loads compiled code, so its second is timed.
if (package == "mmrm") fit <- once()
seconds <- system.time(fit <- once())[["elapsed"]]
cat(seconds, sprintf("%.17g", logLik(fit)), format(packageVersion(package)), "\n")
