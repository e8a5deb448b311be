# R's answers under replicate weights, for tests/test_replicates.py.
# From this folder, after parity.R: Rscript replicates.R   (needs survey and jsonlite)
suppressMessages({library(survey); library(jsonlite)})
set.seed(21)
units <- read.csv("parity_units.csv")
sampled <- transform(units[units$by_cluster, ], w = stratum_clusters / 8)
sampled$pair <- (match(sampled$cluster, unique(sampled$cluster)) + 1) %/% 2
design <- function(strata) svydesign(~cluster, strata = strata, weights = ~w, data = sampled)
factors <- function(...) weights(as.svrepdesign(..., compress = FALSE), "replication")
signs <- 2 * hadamard(23)[match(sampled$cluster, unique(sampled$cluster)), ] - 1
made <- list(jk1 = factors(design(NULL), "JK1"), jkn = factors(design(~stratum), "JKn"),
             brr = factors(design(~pair), "BRR"), fay = factors(design(~pair), "Fay", fay.rho = 0.3),
             bootstrap = factors(design(~stratum), "subbootstrap", replicates = 20),
             sdr = 1 + 2^-1.5 * (signs - signs[c(7:144, 1:6), ]))
made$jk2 <- factors(design(~pair), "JKn")[, seq(1, 23, 2)]
extra <- list(jk1 = list(type = "JK1", scale = 23 / 24), brr = list(type = "BRR"),
              jkn = list(type = "JKn", scale = 1, rscales = rep(7 / 8, 24)),
              fay = list(type = "Fay", rho = 0.3), bootstrap = list(type = "bootstrap"),
              sdr = list(type = "successive-difference"), jk2 = list(type = "JK2"))

pair <- function(result) list(estimate = unname(coef(result)), se = as.vector(unlist(SE(result))))
answers <- sapply(names(made), simplify = FALSE, function(kind) {
  replicated <- do.call(svrepdesign, c(extra[[kind]], list(
    data = sampled, weights = ~w, repweights = made[[kind]] * sampled$w, combined.weights = TRUE)))
  calibrated <- calibrate(replicated, ~x, c(nrow(units), sum(units$x)), compress = FALSE)
  list(by_cluster = made[[kind]][!duplicated(sampled$cluster), ],
       horvitz_thompson = pair(svyby(~y, ~area, replicated, svytotal)),
       hajek = pair(svyby(~y, ~area, replicated, svymean)),
       national = pair(svyby(~y, ~area, calibrated, svytotal)),
       ratio = pair(svyby(~y, ~area, replicated, svyratio, denominator = ~before)),
       overall = pair(svytotal(~y, replicated)), freedom = degf(replicated))
})
writeLines(toJSON(answers, digits = I(11), auto_unbox = TRUE), "replicates.json")
