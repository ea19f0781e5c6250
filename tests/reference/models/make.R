# Writes this folder's outputs from its two tables, and from R's own data sets.
library(emmeans); library(limma); library(robustbase)
fit <- lm(y ~ g * h + g * x, read.csv("means_data.csv"))
write.csv(emmeans(fit, "g"), "means_g.csv", row.names = FALSE)
write.csv(emmeans(fit, "g", by = "h"), "means_g_by_h.csv", row.names = FALSE)

genes <- read.csv("genes_data.csv")
found <- eBayes(lmFit(t(genes[names(genes) != "arm"]), model.matrix(~arm, genes)))
write.csv(data.frame(effect = found$coefficients[, 2], t = found$t[, 2], p = found$p.value[, 2]), "genes_limma.csv")

set.seed(1)
data(phones, hills, Animals, package = "MASS")
classics <- list(
  stackloss = stack.loss ~ ., starsCYG = log.light ~ log.Te, hbk = Y ~ ., phones = calls ~ year, wood = y ~ .,
  coleman = Y ~ ., aircraft = Y ~ ., salinity = Y ~ ., pension = Reserves ~ Income, delivery = delTime ~ .,
  hills = time ~ dist + climb, Animals = log(brain) ~ log(body), cloud = CloudPoint ~ Percentage, pilot = Y ~ X
)
rows <- lapply(names(classics), function(name) {
  table <- coef(summary(lmrob(classics[[name]], as.data.frame(get(name)))))
  data.frame(table = name, formula = deparse(classics[[name]]), term = rownames(table), estimate = table[, 1], error = table[, 2])
})
write.csv(do.call(rbind, rows), "classics_lmrob.csv", row.names = FALSE)
