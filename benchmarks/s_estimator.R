# Serves contenders.py. Each line of input is the number of columns, then a table row by row.
# Each line of output is rrcov's S-estimate of location, then that of scatter; or "failed" and the reason.
suppressMessages(library(rrcov))
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  numbers <- scan(text = line, quiet = TRUE)
  x <- matrix(numbers[-1], ncol = numbers[1], byrow = TRUE)
  set.seed(0)
  answer <- tryCatch(
    {
      # From the MVE. The default search often lands on a solution that includes a cluster of outliers.
      capture.output(fit <- CovSest(x, method = "bisquare"))
      sprintf("%.17g", c(getCenter(fit), getCov(fit)))
    },
    error = function(error) c("failed:", gsub("\n", " ", conditionMessage(error)))
  )
  cat(answer, "\n")
  flush(stdout())
}
