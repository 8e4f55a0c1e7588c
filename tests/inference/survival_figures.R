# Writes survival_figures.json from clustered.csv, with R's survival. Run it in this folder.
library(survival)
d <- read.csv("clustered.csv")
formula <- Surv(time, event) ~ x + group
control <- survreg.control(rel.tolerance = 1e-13)
plain <- survreg(formula, d, control = control)
cox_snell <- -log(1 - psurvreg(d$time, predict(plain, type = "lp"), plain$scale))
median <- predict(plain, data.frame(x = 1, group = "b"), type = "quantile", p = 0.5, se.fit = TRUE)
figures <- list(
  robust = sqrt(diag(vcov(survreg(formula, d, robust = TRUE, control = control)))),
  clustered = sqrt(diag(vcov(survreg(formula, d, cluster = family, control = control)))),
  # survreg's robust = TRUE leaves the weights out of the sandwich's middle, so it changes with their scale.
  weighted = sqrt(colSums(residuals(survreg(formula, d, weights = weight, control = control), "dfbeta", weighted = TRUE)^2)),
  cox_snell = cox_snell,
  deviance = residuals(plain, type = "deviance"),
  median = c(median$fit, median$se.fit)
)
lines <- sprintf('"%s": [%s]', names(figures), sapply(figures, function(v) paste(sprintf("%.12g", v), collapse = ", ")))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "survival_figures.json")
