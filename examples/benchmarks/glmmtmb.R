# Held-out log probabilities of Poisson and negative binomial GLMMs, for accuracy.py.
# Arguments: a CSV file with columns y and fold, and a formula. Prints each row's scores as CSV.
suppressMessages(library(glmmTMB))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
normal_scores <- qnorm((1:200 - 0.5) / 200)

log_probabilities <- function(family, train, test) {
  fit <- suppressWarnings(glmmTMB(as.formula(arguments[2]), train, family = family))
  link <- suppressWarnings(predict(fit, test, se.fit = TRUE, allow.new.levels = TRUE))
  # The linear predictor is integrated over its standard error, as a posterior would be.
  mean <- exp(link$fit + outer(ifelse(is.finite(link$se.fit), link$se.fit, 0), normal_scores))
  logs <- switch(family,
    poisson = dpois(test$y, mean, log = TRUE),
    nbinom1 = dnbinom(test$y, mu = mean, size = mean / sigma(fit), log = TRUE),
    nbinom2 = dnbinom(test$y, mu = mean, size = sigma(fit), log = TRUE))
  logs <- matrix(logs, nrow(test))
  top <- apply(logs, 1, max)
  top + log(rowMeans(exp(logs - top)))
}

held_out <- function(family) {
  by_fold <- lapply(sort(unique(data$fold)), function(k) {
    log_probabilities(family, data[data$fold != k, ], data[data$fold == k, ])
  })
  unsplit(by_fold, data$fold)
}

write.csv(sapply(c("poisson", "nbinom1", "nbinom2"), held_out), row.names = FALSE)
