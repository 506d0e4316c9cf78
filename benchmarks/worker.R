# Times an R package on the columns that worker.py wrote, and reports as worker.py does.

args <- as.list(commandArgs(trailingOnly = TRUE))
names(args) <- c("package", "folder", "formula", "family", "reml", "correlation", "zero", "marker",
                 "calls", "budget", "once_above")
formula <- as.formula(args$formula)
reml <- as.logical(args$reml)
suppressPackageStartupMessages(library(args$package, character.only = TRUE))

read_column <- function(name) {
  codes <- file.path(args$folder, paste0(name, ".int32"))
  if (file.exists(codes)) return(factor(readBin(codes, "integer", file.size(codes) / 4)))
  numbers <- file.path(args$folder, paste0(name, ".float64"))
  readBin(numbers, "double", file.size(numbers) / 8)
}

fit_lme4 <- function(data) {
  fit <- if (args$family == "gaussian") lmer(formula, data, REML = reml) else glmer(formula, data, args$family)
  status <- fit@optinfo$conv
  list(loglik = logLik(fit), converged = status$opt == 0 && all(status$lme4$code >= 0),
       se = sqrt(diag(as.matrix(vcov(fit)))))
}

fit_glmmTMB <- function(data) {
  family <- sub("negbin", "nbinom2", args$family)
  fit <- glmmTMB(formula, data, family = family, ziformula = as.formula(args$zero), REML = reml)
  list(loglik = logLik(fit), converged = fit$fit$convergence == 0 && fit$sdr$pdHess,
       se = sqrt(diag(vcov(fit)$cond)))
}

fit_ordinal <- function(data) {
  data$y <- ordered(data$y)
  fit <- clmm(formula, data = data)
  list(loglik = logLik(fit), converged = fit$optRes$convergence == 0, se = sqrt(diag(vcov(fit))))
}

# Two nested random intercepts, the outer first, and "ar1(time | outer factor)". nlme correlates
# residuals only within its innermost groups, so the inner factor becomes columns with one variance.
fit_nlme <- function(data) {
  bars <- sapply(lme4::findbars(formula), function(bar) deparse(bar[[3]]))
  data$inner <- factor(ave(as.integer(data[[bars[2]]]), data[[bars[1]]], FUN = function(id) match(id, unique(id))))
  random <- setNames(list(pdBlocked(list(pdIdent(~1), pdIdent(~ 0 + inner)))), bars[1])
  series <- corAR1(form = as.formula(sub("^ar1\\((.*)\\)$", "~ \\1", args$correlation)))
  fit <- lme(lme4::nobars(formula), data, random, series, method = if (reml) "REML" else "ML",
             control = lmeControl(apVar = FALSE))
  list(loglik = logLik(fit), converged = TRUE, se = sqrt(diag(vcov(fit))))
}

peak_bytes <- function() {
  if (!file.exists("/proc/self/status")) return(NA)
  line <- grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)
  if (length(line)) 1024 * as.numeric(gsub("[^0-9]", "", line)) else NA
}

json <- function(number) if (is.finite(number)) sprintf("%.17g", number) else "null"

report <- function(text) {
  cat("\n", args$marker, text, "\n", sep = "")
  flush(stdout())
}

wants_another <- function(seconds) {
  later <- seconds[-1]
  if (length(later) == 0) return(seconds[1] <= as.numeric(args$once_above))
  length(later) < as.numeric(args$calls) && sum(later) + tail(later, 1) <= as.numeric(args$budget)
}

columns <- sub("\\.[^.]*$", "", list.files(args$folder, "\\.(int32|float64)$"))
data <- as.data.frame(sapply(columns, read_column, simplify = FALSE))
fitter <- get(paste0("fit_", args$package))
report("{}")
seconds <- c()
repeat {
  invisible(gc())
  start <- Sys.time()
  outcome <- fitter(data)
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
  report(sprintf('{"seconds": %s, "loglik": %s, "converged": %s, "peak_bytes": %s}', json(tail(seconds, 1)),
                 json(outcome$loglik), tolower(isTRUE(outcome$converged)), json(peak_bytes())))
  if (!wants_another(seconds)) break
}
