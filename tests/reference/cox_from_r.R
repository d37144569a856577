# Writes cox_from_r.json. Run it from the root of the repository; the tests do not need R.
library(survival)
library(splines)
read <- function(name) read.csv(file.path("jaxph/datasets", paste0(name, ".csv")))
exact <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 100)
basics <- function(f) list(coef = unname(coef(f)), se = sqrt(diag(f$var)), loglik = f$loglik[2])
zph <- function(f, t) unname(cox.zph(f, t)$table[, "chisq"])
c_of <- function(...) { c <- concordance(...); c(c$concordance, sqrt(c$var)) }

# Weeks give many ties. The entries and weights are made up.
v <- transform(read("veteran"), weeks = ceiling(days / 7), w = 1 + (seq_along(days) - 1) %% 3)
v$entry <- floor(v$weeks * ((seq_along(v$days) - 1) %% 4) / 5)
v$family <- (seq_along(v$days) - 1) %/% 3
new <- data.frame(karnofsky = 60, age = 55, cell = "large", treatment = "test")
out <- list()
for (ties in c("efron", "breslow")) {
  model <- Surv(entry, weeks, death) ~ karnofsky + cell + strata(treatment)
  f <- coxph(model, v, ties = ties, control = exact)
  s <- summary(survfit(f, new), times = c(4, 15, 40))
  later <- summary(survfit(f, new, start.time = 4.5), times = 15)
  survey <- coxph(model, v, ties = ties, weights = w, robust = TRUE, id = seq_along(w), control = exact)
  out[[ties]] <- c(basics(f), list(
    martingale = unname(resid(f)), deviance = unname(resid(f, "deviance")),
    dfbeta = unname(resid(f, "dfbeta")), schoenfeld_sorted = sort(resid(f, "schoenfeld")[, 1]),
    km = zph(f, "km"), rank = zph(f, "rank"), identity = zph(f, "identity"), log = zph(f, "log"),
    concordance = c_of(f), survival = s$surv, survival_se = s$std.err, later = later$surv,
    median = unname(quantile(survfit(f, new), 0.5)$quantile),
    mean_40 = unname(summary(survfit(f, new), rmean = 40)$table["rmean"]),
    baseline = basehaz(f, centered = FALSE)$hazard, bic = BIC(f),
    clustered = sqrt(diag(coxph(model, v, ties = ties, cluster = family, control = exact)$var)),
    survey = basics(survey)[1:2],
    repeated = basics(coxph(model, v[rep(seq_along(v$w), v$w), ], ties = ties, control = exact))))
}
out$logrank <- c(survdiff(Surv(weeks, death) ~ cell, v)$chisq,
                 survdiff(Surv(weeks, death) ~ cell + strata(treatment), v)$chisq)

# time() is the exit of rows that are split at every event.
times <- sort(unique(v$weeks[v$death == 1]))
long <- survSplit(Surv(entry, weeks, death) ~ ., transform(v, id = seq_along(w)), cut = times)
long <- long[long$weeks %in% times, ]
long$attained <- long$age + long$weeks / 52
long$drift <- long$karnofsky * log(long$weeks)
knots <- quantile(long$attained[long$death == 1], 0.5)
model <- Surv(entry, weeks, death) ~ karnofsky + bs(attained, knots = knots) +
  drift + strata(treatment)
f <- coxph(model, long, control = exact)
path <- data.frame(entry = c(0, head(times, -1)), weeks = times, death = 0, karnofsky = 60,
                   attained = 55 + times / 52, drift = 60 * log(times),
                   treatment = "test", id = 1)
# For a path, survfit's error takes the latest covariates as if they had always held. So it gives
# only the baseline's part here, and the coefficients' part is by differences.
curve_at <- function(b) {
  held <- coxph(model, long, init = b, iter.max = 0)
  held$var[] <- 0
  summary(survfit(held, path[path$weeks <= 40, ], id = id), times = c(4, 15))
}
s <- curve_at(coef(f))
steps <- diag(sqrt(diag(f$var)) * 1e-4)
slopes <- apply(steps, 2, function(h) (curve_at(coef(f) + h)$surv - curve_at(coef(f) - h)$surv) / 2 / sum(h))
s$std.err <- sqrt(s$std.err^2 + rowSums((slopes %*% f$var) * slopes))
out$moving <- c(basics(f), list(
  robust = sqrt(diag(coxph(model, long, cluster = id, control = exact)$var)),
  martingale = unname(resid(f, collapse = long$id)), survival = s$surv, survival_se = s$std.err,
  identity = zph(f, "identity")))
writeLines(jsonlite::toJSON(out, digits = 12, auto_unbox = TRUE), "tests/reference/cox_from_r.json")
