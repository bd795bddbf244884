# Rebuild tests/data/r_data.csv and tests/data/r_results.csv. From the root:
#   Rscript scripts/make_r_results.R
# Needs the packages MASS and survey.
suppressMessages({library(MASS); library(survey)})
set.seed(1)
n <- 400
d <- data.frame(
  x = rnorm(n), f = sample(c("a", "b", "c"), n, TRUE), z = runif(n),
  g = sample(c("p", "q"), n, TRUE, c(0.3, 0.7)), w = exp(rnorm(n, 3, 0.5)),
  school = sample(40, n, TRUE), log_time = log(runif(n, 0.5, 2))
)
eta <- 0.2 * d$x + 0.25 * (d$f == "b") + 0.3 * d$z + rnorm(40, 0, 0.1)[d$school]
d$normal <- 5 + eta + rnorm(n)
d$binary <- rbinom(n, 1, plogis(2 * eta - 1.5))
d$count <- rpois(n, exp(1.5 + eta))
d$spread <- rnegbin(n, exp(1 + eta + d$log_time), 2)
d$positive <- rgamma(n, 6, 6 / exp(1 + eta / 2))
d$amount <- rgamma(n, 2 * rpois(n, exp(eta)), 2)
write.csv(data.frame(lapply(d, \(v) if (is.double(v)) signif(v, 7) else v)),
          "tests/data/r_data.csv", row.names = FALSE, quote = FALSE)
d <- read.csv("tests/data/r_data.csv")

tweedie <- quasi(link = "log", variance = list(
  name = "mu^1.5", varfun = \(mu) mu^1.5, validmu = \(mu) all(mu > 0),
  dev.resids = \(y, mu, wt) 4 * wt * (sqrt(y) - sqrt(mu))^2 / sqrt(mu),
  initialize = expression({n <- rep.int(1, nobs); mustart <- y + 0.1})
))
tight <- glm.control(epsilon = 1e-15, maxit = 500)
rows <- list()
record <- function(kind, outcome, family, link, treatment, fit, statistic, p) {
  table <- coef(summary(fit))
  one <- if (treatment == "x") table["x", 1:2] else c(NA, NA)
  rows[[length(rows) + 1]] <<- data.frame(
    kind, outcome, family, link, treatment,
    estimate = one[[1]], std_error = one[[2]], statistic, p_value = p
  )
}
model <- function(outcome, without = "", offset = FALSE) {
  reformulate(c(setdiff(c("x", "f", "z", "g"), without),
                if (offset) "offset(log_time)"), outcome)
}

cases <- list(
  list("normal", "gaussian", gaussian, c("identity", "log", "inverse")),
  list("binary", "binomial", binomial, c("logit", "probit", "cloglog")),
  list("count", "poisson", poisson, c("log", "identity", "sqrt")),
  list("positive", "gamma", Gamma, c("log", "inverse", "identity")),
  list("positive", "inverse_gaussian", inverse.gaussian, c("log", "inverse", "1/mu^2")),
  list("amount", "tweedie", \(link) tweedie, "log")
)
designs <- list(
  robust = svydesign(~1, weights = ~rep(1, n), data = d),
  weights = svydesign(~1, weights = ~w, data = d),
  clusters = svydesign(~school, weights = ~rep(1, n), data = d),
  both = svydesign(~school, weights = ~w, data = d)
)
for (case in cases) for (link in case[[4]]) for (treatment in c("x", "f")) {
  family <- case[[3]](link = link)
  name <- sub("1/mu^2", "inverse_squared", link, fixed = TRUE)
  fixed <- case[[2]] %in% c("binomial", "poisson")
  for (offset in c(FALSE, if (link %in% c("log", "cloglog")) TRUE)) {
    d$start <- mean(d[[case[[1]]]])
    fit <- \(without) glm(model(case[[1]], without, offset), family, d,
                          mustart = start, control = tight)
    full <- fit("")
    test <- anova(fit(treatment), full, test = if (fixed) "Chisq" else "F")
    record(if (offset) "offset" else "glm", case[[1]], case[[2]], name, treatment,
           full, test[2, ncol(test) - 1], test[2, ncol(test)])
  }
  if (link %in% c(case[[4]][1], "probit")) for (kind in names(designs)) {
    full <- suppressWarnings(
      svyglm(model(case[[1]]), designs[[kind]], family = family, control = tight))
    test <- regTermTest(full, reformulate(treatment))
    record(kind, case[[1]], case[[2]], name, treatment, full, c(test$Ftest), c(test$p))
  }
}
for (treatment in c("x", "f")) for (offset in c(FALSE, TRUE)) {
  fit <- \(without) glm.nb(model("spread", without, offset), d,
                           control = glm.control(epsilon = 1e-13, maxit = 500))
  full <- fit("")
  test <- anova(fit(treatment), full)
  record(if (offset) "offset" else "glm", "spread", "negative_binomial", "log",
         treatment, full, test[2, "LR stat."], test[2, "Pr(Chi)"])
}
write.csv(do.call(rbind, rows), "tests/data/r_results.csv", row.names = FALSE, quote = FALSE)
cat(R.version.string, "MASS", format(packageVersion("MASS")),
    "survey", format(packageVersion("survey")), "\n")
