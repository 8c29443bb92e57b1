# Robust standard errors of one Poisson regression, from R's sandwich, clubSandwich and survey.
# From the top of the project: Rscript tests/posterior/robust/recorded/record.R
data <- read.csv("countmix/datasets/epilepsy.csv")
data$weight <- 1 + data$subject %% 3 + 2 * (data$seizures > 5)
data$batch <- (7 * data$subject + 3 * data$period) %% 20
formula <- seizures ~ treatment + log(baseline) + period
fit <- glm(formula, poisson, data, control = list(epsilon = 1e-13))
weighted <- glm(formula, quasipoisson, data, weights = weight, control = list(epsilon = 1e-13))
surveyed <- function(design) survey::svyglm(formula, design, family = quasipoisson)
by_rows <- survey::svydesign(ids = ~1, weights = ~weight, data = data)
by_subject <- survey::svydesign(ids = ~subject, weights = ~weight, data = data)
covariances <- list(
  HC0 = sandwich::vcovHC(fit, "HC0"),
  HC1 = sandwich::vcovHC(fit, "HC1"),
  HC2 = sandwich::vcovHC(fit, "HC2"),
  HC3 = sandwich::vcovHC(fit, "HC3"),
  CR0 = clubSandwich::vcovCR(fit, data$subject, "CR0"),
  CR1 = sandwich::vcovCL(fit, ~subject, "HC1"),
  CR3 = clubSandwich::vcovCR(fit, data$subject, "CR3"),
  two_way_CR1 = sandwich::vcovCL(fit, ~ subject + batch, "HC1", multi0 = FALSE, fix = FALSE),
  weighted_HC3 = sandwich::vcovHC(weighted, "HC3"),
  survey_rows = vcov(surveyed(by_rows)),
  survey_subjects = vcov(surveyed(by_subject))
)
found <- rbind(
  estimate = coef(fit),
  survey_estimate = coef(surveyed(by_rows)),
  t(sapply(covariances, function(covariance) sqrt(diag(as.matrix(covariance)))))
)
colnames(found) <- c("Intercept", "treatment[T.progabide]", "log(baseline)", "period")
write.csv(signif(found, 8), "tests/posterior/robust/recorded/answers.csv")
