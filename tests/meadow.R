# The reference figures of estimation/test_regressions.py, from lme4 1.1-31, mgcv 1.8-41, MASS,
# pscl 1.5.5 and sn 2.1.0.
suppressMessages({library(lme4); library(mgcv); library(splines)})
d <- subset(read.csv("meadow.csv"), !is.na(size))
d <- transform(d, z = size, year = factor(year), plot = factor(plot))
g <- subset(d, !is.na(size_next))
show <- function(name, ...) cat(name, ": [", paste(signif(c(...), 7), collapse = ", "), "]\n", sep = "")
spreads <- function(m) as.data.frame(VarCorr(m))$sdcor
mixed <- function(name, m) show(name, fixef(m), spreads(m))
at <- data.frame(z = c(0.2, 1, 2, 3, 3.9, 4.3), year = "2001")
curve <- function(name, m, ...) show(name, predict(m, at, type = "response", ...))
exact <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12)

m <- lmer(size_next ~ z + (1 | year), g); mixed("lmer", m)
show("lmer errors, AIC", sqrt(diag(vcov(m))), AIC(refitML(m)))
mixed("crossed", lmer(size_next ~ z + (1 | year) + (1 | plot), g))
mixed("nested", lmer(size_next ~ z + (1 | year / plot), g))
mixed("slopes", lmer(size_next ~ z + (z | year), g))
mixed("independent slopes", lmer(size_next ~ z + (z || year), g))
m <- glmer(survival ~ z + (1 | year) + (1 | plot), d, binomial, exact); mixed("binomial", m)
show("binomial errors, AIC", sqrt(diag(vcov(m))), AIC(m))
mixed("poisson", glmer(seeds ~ z + (1 | year), d, poisson, exact))
m <- glmer.nb(seeds ~ z + (1 | year), d); show("glmer.nb", fixef(m), spreads(m), getME(m, "glmer.nb.theta"))
m <- MASS::glm.nb(seeds ~ z, d); show("glm.nb", coef(m), m$theta, m$SE.theta, AIC(m))

m <- gam(size_next ~ s(z, bs = "cr"), data = g, method = "REML"); curve("s", m); show("s sd", sqrt(m$sig2))
curve("s binomial", gam(survival ~ s(z, bs = "cr", k = 7), binomial, d, method = "REML"))
curve("s nb", gam(seeds ~ s(z, bs = "cr"), nb(), d, method = "REML"))
m <- gam(size_next ~ s(z, bs = "cr") + s(year, bs = "re"), data = g, method = "REML")
curve("s and year", m, exclude = "s(year)")
curve("ns", lm(size_next ~ ns(z, df = 4), g))
suppressWarnings(curve("bs", glm(survival ~ bs(z, df = 5), binomial, d)))
curve("cr", gam(size_next ~ s(z, bs = "cr", k = 5, fx = TRUE), data = g))
curve("poly", lm(size_next ~ poly(z, 3), g))
curve("thin plate", gam(size_next ~ s(z), data = g, method = "REML"))
curve("thin plate binomial", gam(survival ~ s(z, k = 5), binomial, d, method = "REML"))
curve("thin plate and year", gam(size_next ~ s(z) + s(year, bs = "re"), data = g, method = "REML"),
      exclude = "s(year)")
curve("ns knots", lm(size_next ~ ns(z, knots = c(1, 2.5)), g))
many <- function(power, k) curve("many seeds", gam(
  I(20 * seeds) ~ s(z, bs = "cr", k = k), poisson, transform(d, z = z^power), method = "REML"))
many(1, 20); many(3, 10)

for (counts in c("poisson", "negbin")) {
  m <- pscl::zeroinfl(seeds ~ z | 1, d, dist = counts, reltol = 1e-14)
  show(paste("zeroinfl", counts), coef(m, "count"), plogis(coef(m, "zero")), m$theta, AIC(m))
}
m <- sn::selm(size_next ~ z, data = g)
show("selm", sn::coef(m, "CP")[1:2], sn::coef(m, "DP")[3:4], 8 - 2 * m@logL)
m <- gam(size_next ~ s(z, bs = "cr"), scat(min.df = 2), g, method = "REML")
curve("scat", m); show("scat scale, df", rev(m$family$getTheta(TRUE)))

# A kernel from R's own predictions, by the midpoint rule, with the evicted at the nearest end.
born <- subset(read.csv("meadow.csv"), is.na(size))$size_next
ends <- extendrange(c(d$z, g$size_next, born), f = 0.1)
edges <- seq(ends[1], ends[2], length = 801)
mesh <- data.frame(z = (edges[-1] + edges[-801]) / 2)
shares <- function(mean, sd) diff(pnorm(c(-Inf, edges[2:800], Inf), mean, sd))
rate <- function(m) c(predict(m, mesh, type = "response"))
lives <- gam(survival ~ s(z), binomial, d, method = "REML")
grows <- gam(size_next ~ s(z), data = g, method = "REML")
breeds <- pscl::zeroinfl(seeds ~ z | 1, d, dist = "negbin")
kernel <- sapply(rate(grows), shares, sqrt(grows$sig2)) %*% diag(rate(lives)) +
  outer(shares(mean(born), sd(born)), rate(breeds) * length(born) / sum(fitted(breeds)))
show("lambda", max(Re(eigen(kernel, only.values = TRUE)$values)))

recruits <- table(factor(subset(read.csv("meadow.csv"), is.na(size))$year, levels(d$year)))
seeds <- tapply(fitted(glm(seeds ~ z, poisson, d)), d$year, sum)
years <- data.frame(recruits = c(recruits), seeds = c(seeds), year = names(seeds))
mixed("establishment", glmer(recruits ~ offset(log(seeds)) + (1 | year), years, poisson, exact))
