# Graduate each portfolio and sex of a CSV file with mgcv: alone, and as a ratio to the reference.
suppressMessages(library(mgcv))
paths <- commandArgs(trailingOnly = TRUE)
cells <- read.csv(paths[1])
fitted <- lapply(split(cells, list(cells$portfolio, cells$sex)), function(own) {
  family <- if (own$several[1] == 1) quasipoisson else poisson
  hazard <- function(expected) {
    fit <- gam(own$deaths ~ s(age, k = 20), family, own, offset = log(expected), method = "REML")
    fit$fitted.values / own$exposure
  }
  data.frame(own[c("portfolio", "sex", "age")], alone = hazard(own$exposure), ratio = hazard(own$exposure * own$reference))
})
write.csv(do.call(rbind, fitted), paths[2], row.names = FALSE)
