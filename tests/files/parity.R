# R's answers on generated data, for tests/test_r_parity.py.
# From this folder: Rscript parity.R   (needs lme4, survey, laeken and jsonlite)
suppressMessages({library(lme4); library(survey); library(jsonlite)})
set.seed(20)

N <- 600
units <- data.frame(id = 1:N, area = sample(1:8, N, TRUE), stratum = rep(1:3, c(120, 180, 300)),
                    cluster = rep(1:100, each = 6), x = round(runif(N, 1, 9), 3),
                    group = sample(c("a", "b"), N, TRUE))
units$y <- round(10 + 2 * units$x + 3 * (units$group == "b") + rnorm(8, 0, 2)[units$area] +
                 rnorm(N, 0, sqrt(units$x)), 3)
units$before <- round(units$y * runif(N, 0.8, 1), 3)
draw <- function(values, n) unlist(lapply(split(values, units$stratum), function(v) sample(unique(v), n)))
units$by_unit <- units$id %in% draw(units$id, 40)
units$by_cluster <- units$cluster %in% draw(units$cluster, 8)
units$stratum_units <- c(120, 180, 300)[units$stratum]
units$stratum_clusters <- units$stratum_units / 6
write.csv(units, "parity_units.csv", row.names = FALSE, quote = FALSE)

pair <- function(result) list(estimate = unname(coef(result)), se = as.vector(unlist(SE(result))))
design_based <- function(design) {
  calibrated <- calibrate(design, ~x, c(N, sum(units$x)))
  within <- sapply(1:8, function(a) {
    design$variables$own <- as.numeric(design$variables$area == a)
    known <- c(sum(units$area == a), sum(units$x[units$area == a]))
    unlist(pair(svytotal(~I(own * y), calibrate(design, ~0 + own + own:x, known))))
  })
  list(horvitz_thompson = pair(svyby(~y, ~area, design, svytotal)),
       hajek = pair(svyby(~y, ~area, design, svymean)),
       national = pair(svyby(~y, ~area, calibrated, svytotal)),
       domain = list(estimate = within[1, ], se = within[2, ]),
       ratio = pair(svyby(~y, ~area, design, svyratio, denominator = ~before)),
       overall = pair(svytotal(~y, design)), overall_national = pair(svytotal(~y, calibrated)))
}
sampled <- units[units$by_unit, ]
mixed <- function(reml, weighted) {
  sampled$precision <- if (weighted) 1 / sampled$x else 1
  fit <- lmer(y ~ x + group + (1 | area), sampled, REML = reml, weights = precision,
              control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)))
  values <- ifelse(units$by_unit, units$y, predict(fit, units))
  list(beta = unname(fixef(fit)), var_domain = VarCorr(fit)$area[1], var_unit = sigma(fit)^2,
       total = as.vector(tapply(values, units$area, sum)))
}
answers <- list(
  by_unit = design_based(svydesign(~1, strata = ~stratum, fpc = ~stratum_units, data = sampled)),
  by_cluster = design_based(svydesign(~cluster, strata = ~stratum, fpc = ~stratum_clusters,
                                      data = units[units$by_cluster, ])),
  reml = mixed(TRUE, FALSE), ml = mixed(FALSE, FALSE), weighted = mixed(TRUE, TRUE))

# All units as a sample with weights so large that no finite correction applies.
units$w <- 1e7 * (1 + units$cluster %% 3)
large <- svydesign(~cluster, strata = ~stratum, weights = ~w, data = units)
by_area <- function(design) list(total = pair(svyby(~y, ~area, design, svytotal)),
                                 mean = pair(svyby(~y, ~area, design, svymean)))
answers$subset <- by_area(subset(large, cluster %% 4 != 0 & id %% 7 != 0 & (stratum > 1 | cluster == 1)))
options(survey.lonely.psu = "adjust")
answers$lonely <- by_area(svydesign(~cluster, strata = ~ifelse(cluster == 5, 9, stratum),
                                    weights = ~w, data = units))

# Laeken's indicators, with the jackknife's errors; quantiles by Woodruff's method.
jackknife <- as.svrepdesign(large, "JKn")
inequality <- function(indicator) pair(withReplicates(jackknife, function(weights, data) {
  sapply(c("a", "b"), function(g) {
    rows <- data$group == g & weights > 0
    indicator(data$y[rows], weights[rows])$value
  })
}))
# The jackknife fails on laeken's quintile share, which jumps as a unit crosses an edge.
from_lorenz <- function(y, weights) {
  share <- function(v) c(0, cumsum(v[order(y)])) / sum(v)
  lorenz <- approx(share(weights), share(weights * y), c(0.2, 0.8))$y
  list(value = (1 - lorenz[2]) / lorenz[1])
}
answers$ranks <- list(
  gini = lapply(inequality(laeken::gini), `/`, 100),
  quintile_share = list(estimate = inequality(laeken::qsr)$estimate, se = inequality(from_lorenz)$se),
  median = pair(svyby(~y, ~group, large, svyquantile, quantiles = 0.5)),
  quantile_0.2 = pair(svyby(~y, ~group, large, svyquantile, quantiles = 0.2)),
  poverty_gap = pair(svyby(~pmax(1 - y / 18, 0), ~group, large, svymean)))

# Five of the eight areas, then a third of the units of each.
drawn <- units[units$area <= 5 & units$id %% 3 == 0, ]
drawn$areas <- 8
drawn$area_units <- table(units$area)[drawn$area]
two_stage <- svydesign(~area + id, fpc = ~areas + area_units, data = drawn)
answers$two_stage <- list(total = pair(svyby(~y, ~group, two_stage, svytotal)),
                          mean = pair(svyby(~y, ~group, two_stage, svymean)),
                          overall = pair(svymean(~y, two_stage)))

# Two-fold: every other unit, in villages within the areas.
units$village <- 10 * units$area + units$cluster %% 7
units$y <- units$y + round(2 * sin(units$village^2), 3)
in_sample <- units$id %% 2 == 0 & units$village %% 5 != 0
two_fold <- function(reml, weighted) {
  rows <- transform(units[in_sample, ], precision = if (weighted) 1 / x else 1)
  fit <- lmer(y ~ x + group + (1 | area) + (1 | village), rows, REML = reml, weights = precision,
              control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)))
  values <- ifelse(in_sample, units$y, predict(fit, units, allow.new.levels = TRUE))
  list(beta = unname(fixef(fit)), var_domain = VarCorr(fit)$area[1], var_unit = sigma(fit)^2,
       var_cluster = VarCorr(fit)$village[1], total = as.vector(tapply(values, units$area, sum)))
}
answers$two_fold <- list(reml = two_fold(TRUE, FALSE), ml = two_fold(FALSE, FALSE),
                         weighted = two_fold(TRUE, TRUE))
write_json(answers, "parity.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
