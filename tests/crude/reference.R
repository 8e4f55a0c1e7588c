# Makes reference_lives.csv and reference_curves.csv with R's survival 3.5-3. Run it in this folder.
library(survival)
set.seed(5)
n <- 60
entry <- round(runif(n, 0, 4) * (runif(n) < 0.6) * 2) / 2
lives <- data.frame(
  entry = entry, exit = entry + ceiling(rexp(n, 0.25) * 2) / 2,
  cause = sample(c("censored", "death", "lapse"), n, TRUE), weight = round(runif(n, 0.5, 3), 2), id = 1:n
)
lives$cause[which.max(lives$exit)] <- "censored"
write.csv(lives[1:4], "reference_lives.csv", row.names = FALSE, quote = FALSE)
lives$state <- factor(lives$cause, c("censored", "death", "lapse"))

rows <- function(name, weighted, time, value, error, lower = NA, upper = NA)
  data.frame(name, weighted, time, value, error, lower, upper)
curves <- NULL
for (weighted in c(FALSE, TRUE)) {
  lives$w <- if (weighted) lives$weight else 1
  fit <- survfit(Surv(entry, exit, cause != "censored") ~ 1, lives, weights = w, id = id, robust = weighted,
                 conf.type = "log-log")
  error <- if (fit$logse) fit$std.err * fit$surv else fit$std.err
  states <- survfit(Surv(entry, exit, state) ~ 1, lives, weights = w, id = id)
  curves <- rbind(
    curves,
    rows("survival", weighted, fit$time, fit$surv, error, fit$lower, fit$upper),
    rows("cumulative_hazard", weighted, fit$time, fit$cumhaz, fit$std.chaz),
    rows("death", weighted, states$time, states$pstate[, 2], states$std.err[, 2]),
    rows("lapse", weighted, states$time, states$pstate[, 3], states$std.err[, 3])
  )
}
# Each exit as seen by inspections at whole times, which every third life misses when they are odd.
step <- ifelse(lives$id %% 3 == 0, 2, 1)
upper <- ceiling(lives$exit / step) * step
fit <- survfit(Surv(upper - step, ifelse(lives$cause == "censored", NA, upper), type = "interval2") ~ 1)
curves <- rbind(curves, rows("turnbull", FALSE, fit$time, fit$surv, NA))
write.csv(format(curves, digits = 12, trim = TRUE), "reference_curves.csv", row.names = FALSE, quote = FALSE)
