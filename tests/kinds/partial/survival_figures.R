# Writes lives.csv and survival_figures.json in this folder, with R's survival package.
library(survival)
set.seed(1)
n <- 90
d <- data.frame(x = round(rnorm(n), 2), z = sample(c("a", "b", "c"), n, TRUE), s = sample(c("p", "q"), n, TRUE),
                w = sample(1:4, n, TRUE) / 2, k = sample(1:3, n, TRUE), g = sample(1:25, n, TRUE))
d$start <- sample(0:3, n, TRUE)
d$stop <- d$start + ceiling(6 * rexp(n) / exp(0.5 * d$x))
d$cause <- sample(c("censored", "death", "lapse"), n, TRUE, c(0.25, 0.45, 0.3))
d$event <- as.integer(d$cause != "censored")
write.csv(d, "lives.csv", row.names = FALSE)
new <- data.frame(x = 0.7, z = "b", s = "q")
basic <- function(f) list(coef = unname(coef(f)), var = f$var, loglik = f$loglik[2])
zph <- function(f) sapply(c("km", "rank", "identity", "log"), function(t) unname(cox.zph(f, t)$table[, 1]), simplify = FALSE)
out <- list()
for (ties in c("efron", "breslow")) {
  f <- coxph(Surv(start, stop, event) ~ x + z + strata(s), d, ties = ties)
  curve <- summary(survfit(f, new), times = c(3, 5, 9))
  out[[ties]] <- c(basic(f), list(survival = curve$surv, error = curve$std.err, zph = zph(f),
    martingale = unname(resid(f)), score = unname(resid(f, "score")), schoenfeld = unname(resid(f, "schoenfeld")),
    scaled = unname(resid(f, "scaledsch")),
    weighted = basic(coxph(Surv(start, stop, event) ~ x + z + strata(s), d, ties = ties, weights = w, cluster = g)),
    counted = basic(coxph(Surv(start, stop, event) ~ x + z, d[rep(1:n, d$k), ], ties = ties, robust = TRUE, id = seq_len(sum(d$k))))))
}
f <- coxph(Surv(stop, event) ~ x, d)
curve <- survfit(f, new)
out$plain <- list(time = curve$time, cumhaz = curve$cumhaz, error = curve$std.err, median = unname(quantile(curve, 0.5)$quantile))
d$state <- factor(d$cause, c("censored", "death", "lapse"))
d$id <- 1:n
f <- coxph(Surv(stop, state) ~ x, d, id = id, ties = "breslow", robust = FALSE)
out$causes <- c(basic(f), list(incidence = summary(survfit(f, new), times = c(3, 5, 9))$pstate[, 1, 2:3]))
long <- finegray(Surv(stop, state) ~ x + id + s + strata(s), d, etype = "death")
f <- coxph(Surv(fgstart, fgstop, fgstatus) ~ x + strata(s), long, weights = fgwt, cluster = id)
out$finegray <- c(basic(f), list(incidence = 1 - summary(survfit(f, new), times = c(3, 5, 9))$surv))
long <- finegray(Surv(start, stop, state) ~ x + id, d, id = id, etype = "death")
f <- coxph(Surv(fgstart, fgstop, fgstatus) ~ x, long, weights = fgwt, cluster = id)
out$finegray_late <- c(basic(f), list(incidence = 1 - summary(survfit(f, new), times = c(3, 5, 9))$surv))
writeLines(jsonlite::toJSON(out, digits = 12, auto_unbox = TRUE), "survival_figures.json")
