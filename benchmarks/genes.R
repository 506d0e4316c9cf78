# Times a loop over lmerTest on the genes that genes.py wrote, and writes each one's table of coefficients.

args <- commandArgs(trailingOnly = TRUE)
suppressPackageStartupMessages(library(lmerTest))
path <- function(name) file.path(args[1], name)
samples <- read.csv(path("samples.csv"), stringsAsFactors = TRUE)
read_genes <- function(name) matrix(readBin(path(name), "double", file.size(path(name)) / 8), nrow(samples))
expression <- read_genes("expression")
precision <- read_genes("weights")

test_gene <- function(gene) {
  samples$y <- expression[, gene]
  samples$w <- precision[, gene]
  fit <- suppressWarnings(suppressMessages(lmer(as.formula(args[2]), samples, weights = w)))
  cbind(coef(summary(fit)), logLik(fit))
}

# The first calls load code, which a loop over all genes would hardly notice.
invisible(lapply(1:2, test_gene))
cat(system.time(tables <- lapply(seq_len(ncol(expression)), test_gene))[["elapsed"]])
writeBin(c(t(do.call(rbind, tables))), path("tables"))
