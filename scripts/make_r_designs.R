# Rebuild tests/data/r_designs.csv from tests/data/r_data.csv. From the root:
#   Rscript scripts/make_r_designs.R
# Needs the packages MASS, survey and clubSandwich. tests/test_designs_r.py derives
# the same columns.
suppressMessages({library(MASS); library(survey); library(clubSandwich)})
options(survey.lonely.psu = "adjust")
d <- read.csv("tests/data/r_data.csv")
row <- seq_len(nrow(d)) - 1
d$stratum <- (d$school - 1) %/% 4
d$psu <- (d$school - 1) %% 4
d$lone <- ifelse(d$school == 40, 10, d$stratum)
d$grade <- ordered(findInterval(d$normal, c(4.2, 5.3, 6.2, 7.3)))
d$trials <- 1 + row %% 7 + d$count
d$rare <- as.numeric(row %% 33 == 0)
d$by_school <- as.numeric(d$school %% 7 == 0)
d$unequal <- floor(sqrt(row / 2))
d$year <- row %% 5
inside <- d$z > 0.3 & d$school %% 9 != 0

rows <- list()
record <- function(case, treatment, estimate, std_error, statistic, df, p) {
  one <- treatment != "f"
  rows[[length(rows) + 1]] <<- data.frame(
    case, treatment, estimate = if (one) estimate else NA,
    std_error = if (one) std_error else NA, statistic, df_denominator = df, p_value = p
  )
}
model <- function(outcome, without = "") {
  reformulate(setdiff(c("x", "f", "z", "g"), without), outcome)
}
wald <- function(case, fit) for (treatment in c("x", "f")) {
  at <- startsWith(names(coef(fit)), treatment)
  b <- coef(fit)[at]
  F <- c(b %*% solve(vcov(fit)[at, at], b)) / sum(at)
  record(case, treatment, b[[1]], sqrt(vcov(fit)["x", "x"]), F, fit$df.residual,
         pf(F, sum(at), fit$df.residual, lower.tail = FALSE))
}
ratio <- function(case, fit) for (treatment in c("x", "f")) {
  full <- fit("")
  w <- deviance(fit(treatment)) - deviance(full)
  record(case, treatment, coef(full)[["x"]], sqrt(vcov(full)["x", "x"]), w, Inf,
         pchisq(w, 1 + (treatment == "f"), lower.tail = FALSE))
}

stratified <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
designs <- list(
  strata = stratified,
  domain = subset(stratified, inside),
  lone = svydesign(~psu, strata = ~lone, weights = ~w, data = d, nest = TRUE),
  rows = subset(svydesign(~1, strata = ~stratum, weights = ~w, data = d), inside)
)
tight <- glm.control(epsilon = 1e-15, maxit = 500)
search <- list(reltol = 1e-16, maxit = 5000)
for (name in names(designs)) {
  families <- list(normal = gaussian(), binary = quasibinomial(), count = quasipoisson())
  for (y in names(families)) {
    wald(paste(name, y), svyglm(model(y), designs[[name]], family = families[[y]], control = tight))
  }
  wald(paste(name, "grade"), svyolr(model("grade"), designs[[name]], control = search))
}
for (link in c("logit", "probit")) {
  method <- sub("logit", "logistic", link)
  ratio(paste("polr", link),
        \(without) polr(model("grade", without), d, method = method, Hess = TRUE, control = search))
  ratio(paste("grouped", link),
        \(without) glm(model("cbind(count, trials - count)", without), binomial(link), d, control = tight))
}
wald("fractional", svyglm(
  model("I(count / trials)"), svydesign(~1, weights = ~rep(1, nrow(d)), data = d),
  family = quasibinomial(), control = tight))

d$each <- row
for (clusters in c("each", "school", "unequal")) for (effects in c("none", "school", "year", "both")) {
  absorbed <- list(none = NULL, school = "factor(school)", year = "factor(year)",
                   both = c("factor(school)", "factor(year)"))[[effects]]
  tested <- c("x", "rare", if (effects %in% c("none", "year")) "by_school")
  fit <- lm(reformulate(c(tested, "z", "g", absorbed), "normal"), d)
  found <- coef_test(fit, vcov = "CR2", cluster = d[[clusters]], coefs = tested)
  for (j in seq_along(tested)) {
    record(paste("CR2", clusters, effects), tested[j], found$beta[j], found$SE[j], NA, found$df[j], NA)
  }
}
write.csv(do.call(rbind, rows), "tests/data/r_designs.csv", row.names = FALSE, quote = FALSE)
for (package in c("MASS", "survey", "clubSandwich")) cat(package, format(packageVersion(package)), "\n")
