# The R peers of speed.py. Arguments: a CSV file, the peer, and a seed.
# Prints CPU seconds, warm-up included, and the smallest bulk ESS.
suppressMessages(library(posterior))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
peer <- arguments[2]
seed <- as.integer(arguments[3])

rounded_series <- function() {
  suppressMessages({library(rjags); load.module("glm")})
  code <- "model {
    for (i in 1:length(uses)) {
      centre[i] <- level[student[i]] + inprod(weather[i, ], slope)
      uses[i] ~ dinterval(latent[i], edges)
    }
    for (i in starts) { latent[i] ~ dnorm(centre[i], precision) }
    for (i in others) {
      latent[i] ~ dnorm(centre[i] + rho * (latent[i - 1] - centre[i - 1]), precision / (1 - rho * rho))
    }
    for (j in 1:max(student)) { level[j] ~ dnorm(intercept, level_precision) }
    for (k in 1:4) { slope[k] ~ dnorm(0, 0.1) }
    intercept ~ dnorm(0, 0.1)
    precision ~ dgamma(0.5, 0.1)
    level_precision ~ dgamma(0.5, 0.1)
    rho ~ dunif(-1, 1)
  }"
  given <- list(
    uses = data$uses, student = data$student, edges = 0:(max(data$uses) + 1),
    weather = scale(data[c("pm25", "temperature", "humidity", "pressure")]),
    starts = which(data$day == 1), others = which(data$day > 1))
  start <- list(latent = data$uses - 0.5, .RNG.name = "base::Mersenne-Twister", .RNG.seed = seed)
  model <- jags.model(textConnection(code), given, start, n.adapt = 500, quiet = TRUE)
  watched <- c("slope", "intercept", "precision", "level_precision", "rho")
  as_draws(coda.samples(model, watched, 1500, progress.bar = "none"))
}

poisson_glmm <- function() {
  formula <- seizures ~ log(baseline) * treatment + log(age) + period + (1 | subject)
  fit <- rstanarm::stan_glmer(formula, data, poisson, cores = 1, refresh = 0, seed = seed)
  as_draws(as.array(fit, pars = names(rstanarm::fixef(fit))))
}

invisible(loadNamespace(peer))
used <- system.time(draws <- if (peer == "rjags") rounded_series() else poisson_glmm())
cat(sum(used[1:2]), min(summarise_draws(draws, "ess_bulk")$ess_bulk), "\n")
