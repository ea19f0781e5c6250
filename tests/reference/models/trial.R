# Writes trial_data.csv, and what emmeans makes of it: nested factors, contrasts at each visit, and geometric means.
library(emmeans)
set.seed(1)
sizes <- c(36, 54, 72, 36, 54, 36, 72)
data <- data.frame(batch = rep(paste0("b", 1:7), sizes), run = rep(paste0("r", c(1:2, 1:2, 1:3)), sizes))
data$arm <- rep(c("ctl", "ctl", "high", "high", "low", "low", "low"), sizes)
data$visit <- sample(c("v1", "v2", "v3"), nrow(data), replace = TRUE)
data$x <- round(rnorm(nrow(data), 2), 3)
effect <- rep(rnorm(7, sd = 0.5), sizes) + (data$arm == "high") * as.integer(factor(data$visit)) / 2
data$y <- round(exp(1 + effect + data$x / 4 + runif(nrow(data), -0.6, 0.6)), 3)
write.csv(data, "trial_data.csv", row.names = FALSE)

rows <- list()
keep <- function(formula, term, by = NULL, type = "link") {
  fit <- eval(bquote(lm(.(as.formula(formula)), data)))
  # The HC3 covariance, which the refinement's sandwich equals to first order.
  x <- model.matrix(fit)[, !is.na(coef(fit))]
  hc3 <- crossprod((x * resid(fit) / (1 - hatvalues(fit))) %*% solve(crossprod(x)))
  means <- emmeans(fit, term, by = by, type = type, vcov. = hc3)
  for (kind in c("means", "pairs")) {
    table <- as.data.frame(summary(if (kind == "means") means else pairs(means, reverse = TRUE), infer = TRUE))
    first <- which(names(table) == "SE") - 1
    label <- do.call(paste, c(lapply(table[seq_len(first - 1)], as.character), sep = "|"))
    rows[[length(rows) + 1]] <<- data.frame(
      formula, term, by = if (is.null(by)) "" else by, type, kind, label,
      estimate = table[[first]], SE = table$SE, lower = table$lower.CL, upper = table$upper.CL
    )
  }
}
keep("log(y) ~ batch + arm + x", "arm")
keep("log(y) ~ batch + arm + visit + x", "visit")
keep("log(y) ~ batch + arm + x", "batch", "arm")
keep("log(y) ~ arm/run + x", "arm")
keep("log(y) ~ arm/batch + x", "arm")
keep("log(y) ~ arm * visit + batch + x", "arm", "visit")
keep("log(y) ~ arm * visit + arm * x", "arm", "visit")
keep("log(y) ~ arm * visit + x", "arm", "visit", "response")
keep("log2(y) ~ arm + x", "arm", type = "response")
keep("log10(y) ~ arm + x", "arm", type = "response")
write.csv(do.call(rbind, rows), "trial_emmeans.csv", row.names = FALSE)
