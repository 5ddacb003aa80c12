# Exposure with survival::pyears. Arguments: the folder from peer_columns.py, start, end, whether by policy year.
suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
column <- function(name) {
  path <- file.path(arguments[1], name)
  readBin(path, "integer", file.size(path) / 4)
}
woman <- column("woman"); birth <- column("birth"); entry <- column("entry"); exit <- column("exit"); died <- column("died")
start <- as.Date(arguments[2]); end <- as.Date(arguments[3])
new_years <- as.numeric(seq(as.Date(format(start, "%Y-01-01")), end + 366, by = "year"))

spent <- system.time({
  first <- pmax(entry, as.numeric(start))
  days <- pmax(pmin(exit, as.numeric(end)) - first + 1, 0)
  death <- died == 1 & exit >= as.numeric(start) & exit <= as.numeric(end)
  age <- tcut(first - birth, 365.25 * 0:126)
  year <- tcut(first, new_years)
  result <- if (as.logical(arguments[4])) {
    policy_year <- tcut(first - entry, 365.25 * c(0:5, 126))
    pyears(Surv(days, death) ~ woman + age + year + policy_year)
  } else {
    pyears(Surv(days, death) ~ woman + age + year)
  }
})
cat(sprintf('{"cpu": %f, "exposure": %f, "deaths": %d}\n',
            spent[["user.self"]] + spent[["sys.self"]], sum(result$pyears), as.integer(sum(result$event))))
