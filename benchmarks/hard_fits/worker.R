# Fits problems with an R package, one for each line of standard input, and answers as worker.py does.

args <- commandArgs(trailingOnly = TRUE)
suppressPackageStartupMessages(library(args[1], character.only = TRUE))

# glmmTMB times its optimiser, and collecting the garbage first would take longer than most of these fits.
unlockBinding("system.time", baseenv())
assign("system.time", `formals<-`(system.time, value = alist(expr = , gcFirst = FALSE)), baseenv())

# Terms on one factor are listed apart, the later ones under names such as "g.1".
by_factor <- function(terms) {
  factors <- split(unclass(terms), substr(names(terms), 1, 1))
  lapply(factors, function(own) as.vector(as.matrix(Matrix::bdiag(lapply(own, function(term) term[, ])))))
}

fit_lme4 <- function(data, formula, family, link, reml, zero) {
  fit <- if (family == "gaussian" && link == "identity") lmer(formula, data, REML = reml)
    else if (family == "negbin") glmer.nb(formula, data)
    else glmer(formula, data, get(sub("gamma", "Gamma", family))(link))
  status <- fit@optinfo$conv
  failed <- any(grepl("failed to converge|unable to evaluate", unlist(status$lme4$messages)))
  list(converged = status$opt == 0 && !failed, loglik = logLik(fit), beta = fixef(fit, add.dropped = TRUE),
       covariances = by_factor(VarCorr(fit)),
       dispersion = if (family == "negbin") getME(fit, "glmer.nb.theta") else sigma(fit)^2)
}

fit_glmmTMB <- function(data, formula, family, link, reml, zero) {
  name <- switch(family, gamma = , exponential = "Gamma", negbin = "nbinom2", genpoisson = "genpois",
                 beta = "beta_family", student = "t_family", truncated_negbin = "truncated_nbinom2", family)
  held <- if (family == "exponential") list(betad = factor(NA))
  fit <- glmmTMB(formula, data, family = get(name)(link), ziformula = zero, REML = reml, map = held)
  inflation <- lapply(VarCorr(fit)$zi, as.vector)
  names(inflation) <- sprintf("zero:%s", names(inflation))
  list(converged = fit$fit$convergence == 0 && isTRUE(fit$sdr$pdHess), loglik = -fit$fit$objective,
       beta = fixef(fit)$cond, covariances = c(by_factor(VarCorr(fit)$cond), inflation),
       zero = fixef(fit)$zi, shapes = family_params(fit),
       dispersion = sigma(fit)^switch(family, gaussian = , gamma = , student = 2, genpoisson = 0.5, 1))
}

# clmm has no check of its own but the optimiser's, and that the Hessian can be inverted.
fit_ordinal <- function(data, formula, family, link, reml, zero) {
  data$y <- ordered(data$y)
  fit <- clmm(formula, data = data, link = link)
  definite <- !inherits(try(vcov(fit), silent = TRUE), "try-error")
  list(converged = fit$optRes$convergence == 0 && definite, loglik = logLik(fit), beta = fit$beta,
       covariances = by_factor(lapply(VarCorr(fit), as.matrix)), shapes = fit$alpha, dispersion = 1)
}

numbers <- function(values) ifelse(is.finite(values), sprintf("%.17g", values), "NaN")
bracket <- function(items) paste0("[", paste(items, collapse = ", "), "]")
quoted <- function(texts) sprintf('"%s"', gsub('[^ -~]|["\\\\]', " ", texts))

describe <- function(fit) {
  matrices <- sapply(fit$covariances, function(values) bracket(numbers(values)))
  sprintf('"converged": %s, "loglik": %s, "beta": %s, "covariances": {%s}, "dispersion": %s, "zero": %s, "shapes": %s',
          tolower(isTRUE(fit$converged)), numbers(as.numeric(fit$loglik)), bracket(numbers(fit$beta)),
          paste0(quoted(names(matrices)), ": ", matrices, collapse = ", "), numbers(fit$dispersion),
          bracket(numbers(fit$zero)), bracket(numbers(fit$shapes)))
}

fitter <- get(paste0("fit_", args[1]))
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  job <- strsplit(line, "\t")[[1]]
  data <- read.csv(job[1], stringsAsFactors = TRUE)
  zero <- as.formula(if (is.na(job[6])) "~ 0" else job[6])
  caught <- character()
  keep <- function(warning) {
    caught <<- union(caught, conditionMessage(warning))
    invokeRestart("muffleWarning")
  }
  answer <- tryCatch(
    withCallingHandlers(describe(fitter(data, as.formula(job[2]), job[3], job[4], job[5] == "True", zero)),
                        warning = keep),
    error = function(error) paste('"error":', quoted(conditionMessage(error)))
  )
  cat("\n", args[2], "{", answer, ', "warnings": ', bracket(quoted(head(caught, 5))), ', "clock": ',
      sum(proc.time()[1:2]), "}\n", sep = "")
  flush(stdout())
}
