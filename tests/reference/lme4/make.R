# Writes the tables and fits.json. Run it in this folder, with lme4, lmerTest, mlmRev and jsonlite installed.
suppressMessages(library(lmerTest))

cases <- list(
  sleepstudy = list(lme4::sleepstudy, Reaction ~ Days + (Days | Subject)),
  uncorrelated = list(lme4::sleepstudy, Reaction ~ Days + (Days || Subject)),
  weighted = list(transform(lme4::sleepstudy, w = 1 + Days %% 3), Reaction ~ Days + (Days | Subject)),
  Orthodont = list(nlme::Orthodont, distance ~ age + Sex + (1 | Subject)),
  RatPupWeight = list(nlme::RatPupWeight, weight ~ Treatment + sex + Lsize + (1 | Litter)),
  Pastes = list(lme4::Pastes, strength ~ 1 + (1 | batch / cask)),
  Penicillin = list(lme4::Penicillin, diameter ~ 1 + (1 | plate) + (1 | sample)),
  Dyestuff2 = list(lme4::Dyestuff2, Yield ~ 1 + (1 | Batch)),
  Exam = list(mlmRev::Exam, normexam ~ standLRT + sex + (standLRT | school)),
  egsingle = list(mlmRev::egsingle, math ~ year + lowinc + (1 | schoolid / childid))
)

options(contrasts = c("contr.treatment", "contr.treatment"))
fits <- list()
for (name in names(cases)) {
  data <- as.data.frame(cases[[name]][[1]])
  if (!"w" %in% names(data)) data$w <- 1
  formula <- cases[[name]][[2]]
  fit <- lmer(formula, data, weights = w, control = lmerControl(optimizer = "bobyqa"))
  groups <- getME(fit, "flist")
  table <- data.frame(y = getME(fit, "y"), w = data$w, getME(fit, "X")[, -1, drop = FALSE], lapply(groups, as.integer))
  file <- gzfile(paste0(name, ".csv.gz"), "w")
  write.csv(table, file, row.names = FALSE)
  close(file)
  modes <- as.data.frame(ranef(fit))
  fits[[name]] <- list(
    columns = I(make.names(colnames(getME(fit, "X"))[-1])),
    terms = unname(Map(function(group, columns) list(group = make.names(group), columns = I(columns)),
                       names(getME(fit, "cnms")), getME(fit, "cnms"))),
    estimate = I(unname(fixef(fit))),
    std_error = I(unname(coef(summary(fit))[, "Std. Error"])),
    df = I(unname(coef(summary(fit))[, "df"])),
    sd = I(unname(unlist(lapply(VarCorr(fit), attr, "stddev")))),
    sigma = sigma(fit),
    modes = I(head(modes$condval, 6)),
    mode_sd = I(head(modes$condsd, 6))
  )
}
writeLines(jsonlite::toJSON(fits, digits = 8, auto_unbox = TRUE, pretty = TRUE), "fits.json")
