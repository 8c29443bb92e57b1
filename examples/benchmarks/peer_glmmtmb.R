# glmmTMB's negative binomial and its summary, for race.py. Arguments: a CSV file, and a formula.
# Prints the CPU seconds of the faster of two runs, as the first also loads code.
suppressMessages(library(glmmTMB))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])

seconds <- replicate(2, {
  used <- system.time(summary(glmmTMB(as.formula(arguments[2]), data, family = nbinom2)))
  used[["user.self"]] + used[["sys.self"]]
})
cat(min(seconds), "\n")
