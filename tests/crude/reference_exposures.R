# Prints survival::pyears' totals for the real data in test_real_data.py. Give it the path of thoro.csv.
library(survival)
thoro <- read.csv(commandArgs(TRUE)[1])
for (name in c("birthdat", "injecdat", "exitdat")) thoro[[name]] <- as.numeric(as.Date(thoro[[name]]))
days <- thoro$exitdat + 1 - thoro$injecdat
age <- tcut(thoro$injecdat - thoro$birthdat, seq(0, 100, 10) * 365.25)
year <- tcut(thoro$injecdat, as.numeric(as.Date(paste0(seq(1930, 2000, 10), "-01-01"))))
for (scale in list(age, year)) {
  found <- pyears(Surv(days, thoro$exitstat == 1) ~ scale, scale = 365.25)
  cat(round(found$pyears, 3), "\n", found$event, "\n", sep = ", ")
}
