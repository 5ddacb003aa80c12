# Fit one model of the age-period-cohort family with gnm. Prints the best CPU seconds, log-likelihood and parameters.
suppressMessages(library(gnm))
arguments <- commandArgs(trailingOnly = TRUE)
cells <- read.csv(arguments[1])
cells <- transform(cells, q = deaths / lives, x = age - mean(unique(age)), cohort = factor(year - age))
cells <- transform(cells, age = factor(age), year = factor(year))

# `eliminate` is gnm's fast path for a factor with many levels. The tolerance is as loose as Tafelwerk's.
by_age <- function(formula, ...) {
  gnm(formula, eliminate = age, family = quasibinomial, weights = lives, data = cells, tolerance = 1e-4,
      verbose = FALSE, ...)
}
by_year <- function(formula) {
  gnm(formula, eliminate = year, family = quasibinomial, weights = lives, data = cells, tolerance = 1e-4,
      verbose = FALSE)
}
# The linear models start from the observed rates, and these two from a singular value decomposition.
lee_carter <- function() by_age(q ~ Mult(age, year), start = c(residSVD(by_age(q ~ 1), age, year)))
renshaw_haberman <- function() {
  first <- coef(lee_carter())
  by_age(q ~ Mult(age, year) + cohort, start = c(attr(first, "eliminated"), first, rep(0, nlevels(cells$cohort) - 1)))
}
fit <- switch(arguments[2],
  lee_carter = lee_carter,
  renshaw_haberman = renshaw_haberman,
  apc = function() by_year(q ~ age + cohort),
  cairns_blake_dowd = function() by_year(q ~ year:x),
  m6 = function() by_year(q ~ year:x + cohort),
  m7 = function() by_year(q ~ year:x + year:I(x^2) + cohort),
  plat = function() by_year(q ~ age + year:x + cohort)
)
seconds <- Inf
for (run in seq_len(as.integer(arguments[3]))) {
  seconds <- min(seconds, sum(system.time(model <- fit())[1:2]))
}
stopifnot(model$converged)
p <- fitted(model)
each <- with(cells, deaths * log(p) + (lives - deaths) * log1p(-p) + lchoose(round(lives), round(deaths)))
cat(sprintf("%.4f %.4f %d\n", seconds, sum(each), model$rank))
