# Reads one regression a line: the number of columns, then the design and the response, row by row.
# Answers with robustbase's MM-estimate, or with "failed".
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  numbers <- scan(text = line, quiet = TRUE)
  values <- matrix(numbers[-1], ncol = numbers[1], byrow = TRUE)
  set.seed(0)
  fit <- try(suppressWarnings(robustbase::lmrob(values[, ncol(values)] ~ 0 + values[, -ncol(values)])), silent = TRUE)
  if (inherits(fit, "try-error")) cat("failed\n") else cat(sprintf("%.17g", replace(coef(fit), is.na(coef(fit)), 0)), "\n")
  flush(stdout())
}
